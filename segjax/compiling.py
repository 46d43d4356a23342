"""How hard XLA should work on a jitted step, on a CPU.

Compilation is much of a command's time, and XLA's default effort pays only in a few steps. It
refuses an option that it no longer knows, so only the releases of JAX that were tried get these.
The steps that come back cannot be called under another `jit`.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax

R = TypeVar("R")

_WIDE = {"xla_cpu_prefer_vector_width": 512}  # by default XLA fills half of AVX-512's registers
_QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}


@functools.cache
def thoroughly(step: Callable[..., R], **jit_options: Any) -> Callable[..., R]:
    """For a step whose own loops are its cost, as in the recursion under LOG."""
    return _with_options(step, _WIDE, jit_options)


@functools.cache
def quickly(step: Callable[..., R], **jit_options: Any) -> Callable[..., R]:
    """In about half the time. Matrix products and the recursion under MAX run no slower for it."""
    return _with_options(step, _WIDE | _QUICK, jit_options)


def _with_options(
    step: Callable[..., R], compiler_options: Mapping[str, Any], jit_options: Mapping[str, Any]
) -> Callable[..., R]:
    """jit_options: the static and donated arguments that `step` was jitted with."""
    if not _takes_options():
        return step
    return jax.jit(step, compiler_options=dict(compiler_options), **jit_options)


def _takes_options() -> bool:
    return jax.default_backend() == "cpu" and jax.__version_info__ < (0, 11)
