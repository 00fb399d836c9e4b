"""Choosing what `vmap` does with a function, where its own way would be slow."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from vbos_jax.numerics.loops import loop
from vbos_jax.numerics.pytree import select

F = TypeVar("F", bound=Callable[..., Any])
A = TypeVar("A")
T = TypeVar("T")

_GROUP = 8  # how many neighbours in a batch take turns at work that few of them need


def whole_batch(function: F) -> F:
    """Makes `vmap` call the function itself, with one more leading axis on every leaf."""
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def _(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        result = wrapped(*_with_batch(size, list(batched), list(arguments)))
        return result, jax.tree.map(lambda _: True, result)

    return wrapped  # type: ignore[return-value]


def _with_batch(size: int, batched: Any, tree: T) -> T:
    def spread(leaf: Array, has_batch: bool) -> Array:
        return leaf if has_batch else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))

    return jax.tree.map(spread, tree, batched)


def cond(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`, except inside `shard_map`, where JAX cannot batch one that uses a constant."""
    if jax.typeof(condition).manual_axis_type.varying:
        return select(condition, if_true(), if_false())
    return jax.lax.cond(condition, if_true, if_false)


def seldom(needed: Array, function: Callable[[A], T], argument: A, otherwise: T) -> T:
    """`function(argument)` if it is needed, at little cost to the rest of a batch. No derivatives.

    Under `vmap`, a `cond` runs for the whole batch. On a CPU this one runs for one member of each
    group of neighbours, as many times as some group needs. Groups keep a sharded batch in place.
    """
    function = jax.jit(function, inline=True)  # so that it is traced once

    def plainly(needed: Array, argument: A, otherwise: T) -> T:
        return jax.lax.cond(needed, function, lambda _: otherwise, argument)

    wrapped = jax.custom_batching.custom_vmap(plainly)

    @wrapped.def_vmap
    def _(size: int, batched: Any, needed: Array, argument: A, otherwise: T) -> tuple[T, Any]:
        needed, otherwise = _with_batch(size, (batched[0], batched[2]), (needed, otherwise))
        leaves, structure = jax.tree.flatten(argument)
        has_batch = jax.tree.leaves(batched[1])

        def of_own(own: list[Array]) -> T:
            """The function of those leaves that differ across the batch."""
            rest = iter(own)
            joined = [next(rest) if b else x for x, b in zip(leaves, has_batch, strict=True)]
            return function(jax.tree.unflatten(structure, joined))

        def together(needed: Array, own: list[Array], otherwise: T) -> T:
            return jax.vmap(lambda n, x, y: select(n, of_own(x), y))(needed, own, otherwise)

        def in_groups(*batch: Any) -> T:
            return _in_groups(lambda *group: _in_turn(of_own, *group), size, *batch)

        batch = needed, [x for x, b in zip(leaves, has_batch, strict=True) if b], otherwise
        if jax.export.is_symbolic_dim(size) or size == 0:
            result = together(*batch)
        else:
            result = jax.lax.platform_dependent(*batch, cpu=in_groups, default=together)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped(needed, argument, otherwise)


def _in_groups(function: Callable[..., T], size: int, *batch: Any) -> T:
    """Maps a function over even groups of a batch. Zeros fill the last one."""
    if size <= _GROUP:
        return function(*jax.tree.map(jnp.asarray, batch))
    groups = -(-size // _GROUP)
    members = -(-size // groups)

    def grouped(leaf: Array) -> Array:
        padding = [(0, groups * members - size)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding).reshape(groups, members, *leaf.shape[1:])

    result = jax.vmap(function)(*jax.tree.map(grouped, batch))
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:size], result)


def _in_turn(function: Callable[[A], T], needed: Array, arguments: A, results: T) -> T:
    """Replaces the needed entries of `results`, one after another."""

    def step(state: tuple[Array, T]) -> tuple[Array, T]:
        needed, results = state
        turn = needed.argmax()
        result = function(jax.tree.map(lambda leaf: leaf[turn], arguments))
        results = jax.tree.map(lambda old, new: old.at[turn].set(new), results, result)
        return needed.at[turn].set(False), results

    return loop(lambda state: state[0].any(), step, (needed, results), arguments)[1]
