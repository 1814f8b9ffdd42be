"""OpenQASM files, parsed by Qiskit."""

import re
from pathlib import Path
from typing import Any

from jopes.io.extras import require

_MAX_BITS = 100_000
_COMMENT = re.compile(r"//[^\n]*|/\*.*?\*/", re.DOTALL)
_REGISTER = re.compile(r"\b(?:[qc]reg\s+\w+|qubit|bit)\s*\[\s*(\d+)\s*\]")


def detect(text: str) -> bool:
    return _COMMENT.sub("", text[:100_000]).lstrip().startswith("OPENQASM")


def parse(text: str, folder: Path) -> Any:
    """The Qiskit circuit. Includes are looked up in `folder`."""
    code = _COMMENT.sub("", text)
    if (bits := sum(map(float, _REGISTER.findall(code)))) > _MAX_BITS:
        raise ValueError(f"the registers have {bits:.6g} bits, over the limit of {_MAX_BITS:,}")
    qiskit = require("qiskit", "reading OpenQASM")
    if re.match(r"\s*OPENQASM\s+3", code):
        return _parse_version_3(qiskit, text)
    # Qiskit's older exports use gates that they do not define. A file's own definition wins.
    defined = set(re.findall(r"\bgate\s+(\w+)", code))
    known = [g for g in qiskit.qasm2.LEGACY_CUSTOM_INSTRUCTIONS if g.name not in defined]
    try:
        return qiskit.qasm2.loads(
            text,
            include_path=[folder],
            custom_instructions=known,
            custom_classical=qiskit.qasm2.LEGACY_CUSTOM_CLASSICAL,
        )
    except qiskit.QiskitError as error:
        reason = error.message.replace("<input>:", "line ")
        raise ValueError(f"this is not valid OpenQASM 2: {reason}") from None


def _parse_version_3(qiskit: Any, text: str) -> Any:
    try:
        return qiskit.qasm3.loads(text)
    except ImportError:
        raise ImportError(
            "reading OpenQASM 3 needs Qiskit's importer; run: pip install qiskit-qasm3-import"
        ) from None
    except Exception as error:  # the parser's errors share no base class
        raise ValueError(f"this is not OpenQASM 3 that Qiskit can read: {error!r}") from None
