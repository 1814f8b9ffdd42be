"""QPY, Qiskit's binary format for circuits."""

from typing import IO, Any

from jopes.io.extras import require

MAGIC = b"QISKIT"


def read(file: IO[bytes]) -> Any:
    """The one Qiskit circuit in `file`."""
    qpy = require("qiskit.qpy", "reading QPY")
    try:
        circuits = qpy.load(file)
    except Exception as error:  # a damaged file fails in many ways, with no common class
        raise ValueError(f"this is not QPY that Qiskit can read: {error}") from None
    if len(circuits) != 1:
        raise ValueError(
            f"the file holds {len(circuits)} circuits; read it with qiskit.qpy.load, and pass the "
            "one that you want"
        )
    return circuits[0]
