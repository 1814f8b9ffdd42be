"""Other libraries' arrays, as NumPy's."""

from typing import Any

import numpy as np
from jaxtyping import Shaped


def class_names(obj: Any, package: str) -> set[str]:
    """The classes of `package` that `obj` belongs to, found without importing the package."""
    return {c.__name__ for c in type(obj).__mro__ if str(c.__module__).split(".")[0] == package}


def _is_torch(obj: Any) -> bool:
    return hasattr(obj, "numpy") and bool(class_names(obj, "torch"))


def is_foreign(obj: Any) -> bool:
    """Whether `obj` is an array of PyTorch or CuPy."""
    return _is_torch(obj) or "ndarray" in class_names(obj, "cupy")


def _from_torch(tensor: Any) -> Shaped[np.ndarray, "..."]:
    if "sparse" in str(getattr(tensor, "layout", "")):
        tensor = tensor.to_dense()
    if str(getattr(tensor, "dtype", "")) == "torch.bfloat16":  # which NumPy lacks
        tensor = tensor.float()
    # This drops the gradient, leaves the device, and carries out a lazy conjugate or negation.
    return tensor.numpy(force=True)


def to_host(value: Any) -> Shaped[np.ndarray, "..."]:
    """The values of an array of any library, or of lists of them. It may share their memory."""
    if is_foreign(value):
        return _from_torch(value) if _is_torch(value) else value.get()
    try:
        return np.asarray(value)
    except (RuntimeError, TypeError):  # an item will not give up its values unasked
        if not isinstance(value, list | tuple):
            raise
    return np.asarray([to_host(item) for item in value])
