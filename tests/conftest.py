import os

import jax
from jaxtyping import install_import_hook

# Compiling quimb's kernels would take far longer than running the tests' small cases without.
os.environ.setdefault("NUMBA_DISABLE_JIT", "1")

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
# The tests spend their time compiling small programs, which gain nothing from optimisation.
jax.config.update("jax_disable_most_optimizations", not os.environ.get("JOPES_TEST_OPTIMISED"))

# The kernels' shapes are checked at run time. Modules that take users' input make their own errors.
_CHECKED = [
    "jopes._numerics",
    "jopes._choice",
    "jopes.samplers.opes.table",
    "jopes.samplers.walk",
]
with install_import_hook(_CHECKED, "beartype.beartype"):
    import jopes._api  # noqa: F401  (a bare `import jopes` imports none of them yet)
