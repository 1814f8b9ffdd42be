"""Optional packages, imported when they are first needed."""

import importlib
from typing import Any

_EXTRAS = {
    "h5py": ("hdf5", "h5py"),
    "matplotlib": ("plot", "matplotlib"),
    "qiskit": ("circuits", "qiskit qiskit-aer"),
    "qiskit_aer": ("circuits", "qiskit qiskit-aer"),
}


def require(module: str, purpose: str) -> Any:
    extra, packages = _EXTRAS[module.partition(".")[0]]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs the extra jopes[{extra}] ({error}); run: pip install {packages}"
        ) from error
