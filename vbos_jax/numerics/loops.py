"""Loops that also work inside `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array

T = TypeVar("T")


def loop(unfinished: Callable[[T], Array], step: Callable[[T], T], state: T, data: Any) -> T:
    """`lax.while_loop` for a state that starts from constants and then depends on `data`.

    Inside `shard_map` a loop's state has to vary over the same mesh axes before and after a step.
    """
    vary = _varying_like((state, data))
    return jax.lax.while_loop(unfinished, lambda s: vary(step(s)), vary(state))


def scan(
    step: Callable[[T, Any], tuple[T, Any]], state: T, inputs: Any, data: Any, reverse: bool = False
) -> tuple[T, Any]:
    """`lax.scan`, as `loop` is `lax.while_loop`."""
    vary = _varying_like((state, inputs, data))

    def varied(state: T, entry: Any) -> tuple[T, Any]:
        state, output = step(state, entry)
        return vary(state), output

    return jax.lax.scan(varied, vary(state), inputs, reverse=reverse)


def _varying_like(tree: Any) -> Callable[[Any], Any]:
    axes = _varying_axes(tree)

    def vary(leaf: Array) -> Array:
        return jax.lax.pcast(leaf, tuple(axes - _varying_axes(leaf)), to="varying")

    return lambda state: jax.tree.map(vary, state) if axes else state


def _varying_axes(tree: Any) -> set[Any]:
    return {
        axis for leaf in jax.tree.leaves(tree) for axis in jax.typeof(leaf).manual_axis_type.varying
    }
