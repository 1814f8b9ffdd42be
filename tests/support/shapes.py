"""Check the kernels' annotated shapes at run time, and import jopes with those checks."""

import functools
import importlib
import inspect

import jax
from jaxtyping import install_import_hook

# Modules that take users' input are left out, since they make their own errors.
_CHECKED = [
    "jopes._numerics",
    "jopes._choice",
    "jopes.samplers.opes.table",
    "jopes.samplers.walk",
]


def _signature(arguments):
    leaves, structure = jax.tree.flatten(arguments)
    forms = [(type(x), getattr(x, "shape", None), getattr(x, "dtype", None)) for x in leaves]
    return structure, *forms


def _once_for_each_signature(checked):
    """The gauge calls these for every site, and checking the same shapes again takes seconds."""
    passed = set()

    @functools.wraps(checked)
    def call(*arguments, **options):
        signature = _signature((arguments, options))
        if signature in passed:
            return checked.__wrapped__(*arguments, **options)
        result = checked(*arguments, **options)
        passed.add(signature)
        return result

    return call


def import_checked():
    with install_import_hook(_CHECKED, "beartype.beartype"):
        numerics = importlib.import_module("jopes._numerics")
        for name, member in list(vars(numerics).items()):
            is_own = getattr(member, "__module__", None) == numerics.__name__
            if is_own and inspect.isfunction(member):
                setattr(numerics, name, _once_for_each_signature(member))
        # A bare `import jopes` would import none of the other modules.
        importlib.import_module("jopes._api")
