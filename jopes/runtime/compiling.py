"""Tell whether work runs now or is being traced, and compile kernels with little waiting."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar, cast

import jax
import numpy as np
from jax import lax

from jopes.runtime import machine

Function = TypeVar("Function", bound=Callable[..., Any])

# XLA's older code generator for CPUs takes half the time, for programs that are as fast. Newer
# releases no longer have it.
_OLD_GENERATOR = {"xla_cpu_use_fusion_emitters": False}
# Where threads keep the cores busy with a tile each, splitting short loops only adds waiting.
_WHOLE_LOOPS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


def is_traced(tree: Any) -> bool:
    """Whether any array in `tree` is under a JAX transformation, so that its value is unknown."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def refuse_tracing(name: str, instead: str) -> NoReturn:
    raise TypeError(
        f"the size of the result of {name} depends on the state's values, so it cannot run "
        f"inside jit, vmap or grad; use {instead} there"
    )


def check_eager(name: str, tree: Any, instead: str) -> None:
    if is_traced(tree):
        refuse_tracing(name, instead)


def runs_now(tree: Any) -> bool:
    """Whether the values of `tree` are known, and no `jit` around the caller records its work."""
    return not is_traced(lax.stop_gradient(np.float32(0))) and not is_traced(tree)


def check_runs_now(name: str, tree: Any, instead: str) -> None:
    """For eager work: under a caller's `jit`, even known arguments give traced values."""
    if not runs_now(tree):
        refuse_tracing(name, instead)


def outside_any_trace() -> contextlib.AbstractContextManager[Any]:
    """Work on known values gives known values, also within a caller's `jit`."""
    return contextlib.nullcontext() if runs_now(()) else jax.core.eval_context()


def outside_any_mesh() -> contextlib.AbstractContextManager[Any]:
    """Eager work runs on one device, also within a caller's `jax.set_mesh`."""
    inside = not jax.sharding.get_abstract_mesh().empty
    return jax.set_mesh(None) if inside else contextlib.nullcontext()


def _launch(for_cpu: list[Callable[..., Any]], plain: Callable[..., Any], arguments: Any) -> Any:
    """A version whose options XLA refuses is dropped from `for_cpu`."""
    for version in list(for_cpu) if machine.device().platform == "cpu" else []:
        try:
            return version(*arguments)
        except jax.errors.JaxRuntimeError as error:
            if "No such compile option" not in str(error):
                raise
            for_cpu[:] = [other for other in for_cpu if other is not version]
    return plain(*arguments)


def kernel(
    *, eager: bool = False, whole_loops: bool = False, **jit_options: Any
) -> Callable[[Function], Function]:
    """`jax.jit`, with compiler options where JAX allows them: outside any transformation.

    An `eager` kernel is one that the host calls with NumPy arrays and those of one device, so it
    runs outside any mesh. With `whole_loops`, XLA does not split its loops among threads.
    """

    def decorate(function: Function) -> Function:
        plain = jax.jit(function, **jit_options)
        options = _WHOLE_LOOPS if whole_loops else {}
        for_cpu: list[Callable[..., Any]] = [
            jax.jit(function, compiler_options=chosen, **jit_options)
            for chosen in (options | _OLD_GENERATOR, options)
        ]

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            if not runs_now(arguments):
                return plain(*arguments)
            with outside_any_mesh() if eager else contextlib.nullcontext():
                return _launch(for_cpu, plain, arguments)

        return cast(Function, call)

    return decorate
