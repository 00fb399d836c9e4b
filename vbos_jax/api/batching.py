"""Checking a request's shapes, and splitting its batch into single problems."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from vbos_jax.api.request import Request
from vbos_jax.numerics.inputs import common_shape
from vbos_jax.numerics.sharding import leading_axes, with_automatic_sharding
from vbos_jax.numerics.user_functions import is_closure
from vbos_jax.objective.horizon import HorizonOption
from vbos_jax.objective.option import fit_arms
from vbos_jax.objective.problem import Start
from vbos_jax.posteriors.base import Posterior

R = TypeVar("R")
T = TypeVar("T")


def map_problems(function: Callable[[Request], T], request: Request) -> T:
    """Applies a function of one problem to the whole batch."""
    return map_batch(function, *broadcast(request))


def map_batch(function: Callable[[R], T], request: R, batch: tuple[int, ...]) -> T:
    """The same for a request of any kind whose arrays all start with the batch's axes."""
    per_problem = jax.tree.leaves(_per_problem(lambda leaf: leaf, request, shared=lambda _: None))
    axes = leading_axes(per_problem, len(batch))
    return with_automatic_sharding(functools.partial(_mapped, function, batch), axes, request)


def _mapped(function: Callable[[R], T], batch: tuple[int, ...], request: R) -> T:
    if not batch:
        return function(request)
    inner = functools.partial(_mapped, function, batch[1:])
    if batch[0] == 1:  # a CPU is several times slower to sum a product under a leading axis of one
        return jax.tree.map(lambda leaf: leaf[None], inner(one_problem(request, (0,))))
    return jax.vmap(inner, (_per_problem(lambda _: 0, request, shared=lambda _: None),))(request)


def one_problem(request: R, index: tuple[int | None, ...]) -> R:
    """One problem of a request that is already broadcast."""
    return _per_problem(lambda leaf: leaf[index], request)


def _per_problem(
    function: Callable[[Any], Any], tree: T, shared: Callable[[Any], Any] = lambda node: node
) -> T:
    """`jax.tree.map`, but a user's function, which the whole batch shares, goes to `shared`."""
    return jax.tree.map(
        lambda node: shared(node) if is_closure(node) else function(node), tree, is_leaf=is_closure
    )


def broadcast(request: Request) -> tuple[Request, tuple[int, ...]]:
    """Checks the shapes, and gives every array the same batch axes and floating type."""
    posterior = request.posterior.rebuilt()
    core = _core_shape(posterior, request.is_matrix)
    if request.picks is not None and request.picks > core[-1]:
        raise ValueError(
            f"picks is {request.picks}, which is infeasible: the posterior has {core[-1]} arms"
        )
    exploration = jnp.asarray(request.exploration)
    mask = None if request.mask is None else fit_arms("mask", request.mask, core[-1])
    options = [option.fitted(core[-1]) for option in request.options]
    labels = [f"{type(x).__name__} (option {i + 1})" for i, x in enumerate(options)]
    if request.horizon is not None:
        options.append(HorizonOption.of(request.horizon, posterior, request.is_matrix))
        labels.append("horizon")
    operands = [operand.fitted(core) for operand in request.operands]
    parts: list[tuple[str, Any, tuple[int, ...]]] = [
        ("posterior", posterior, posterior.shape[: -len(core)]),
        ("exploration", exploration, exploration.shape),
        ("mask", mask, () if mask is None else mask.shape[:-1]),
        (
            "opponent",
            request.opponent,
            () if request.opponent is None else request.opponent.batch_shape(),
        ),
        *((label, x, x.batch_shape()) for label, x in zip(labels, options, strict=True)),
        *((x.name, x, x.values.shape[: -1 if x.axis else None]) for x in operands),
    ]
    what = "The batch axes (exploration, weight, bound and price are one number per problem)"
    batch, (posterior, exploration, mask, opponent, *rest) = broadcast_parts(
        what, parts, posterior.dtype
    )
    request = request._replace(
        posterior=posterior,
        exploration=exploration,
        mask=mask,
        opponent=opponent,
        horizon=None,
        options=tuple(rest[: len(options)]),
        operands=tuple(rest[len(options) :]),
        solver=jax.tree.map(lambda x: jnp.broadcast_to(x, batch), request.solver),
        start=request.start and _fitted_start(request.start, batch, core[-1], posterior.dtype),
    )
    return request, batch


def _fitted_start(start: Start, batch: tuple[int, ...], num_arms: int, dtype: Any) -> Start:
    """Gives a start the batch and the floating type of the problem, which it cannot change."""

    def fitted(name: str, given: Any) -> Array:
        field = jnp.asarray(given)
        core = () if name == "price" else field.shape[-1:]
        if name == "probs" and core != (num_arms,):
            raise ValueError(
                f"init.{name} must have shape [..., {num_arms}], one entry for each of the "
                f"posterior's arms, but has {field.shape}"
            )
        return spread_init(name, field, core, batch, dtype)

    given = {name: x for name, x in start._asdict().items() if x is not None}
    return start._replace(**{name: fitted(name, x) for name, x in given.items()})


def spread_init(
    name: str, field: Array, core: tuple[int, ...], batch: tuple[int, ...], dtype: Any
) -> Array:
    """Broadcasts one field of an earlier solution, whose shape ends in `core`, to a batch."""
    own = field.shape[: field.ndim - len(core)]
    sizes = zip(reversed(own), reversed(batch), strict=False)
    if len(own) > len(batch) or any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(
            f"init.{name} has the batch axes {own}, which do not broadcast to the problem's, "
            f"{batch}"
        )
    return jnp.broadcast_to(jax.lax.convert_element_type(field, dtype), batch + core)


def broadcast_parts(
    what: str, parts: list[tuple[str, Any, tuple[int, ...]]], dtype: Any
) -> tuple[tuple[int, ...], list[Any]]:
    """Gives pytrees, each with its name and its own batch axes, one batch and one floating type."""
    batch = common_shape(what, {name: shape for name, _, shape in parts})

    def spread(leaf: Array, own: tuple[int, ...]) -> Array:
        leaf = leaf if leaf.dtype == bool else jax.lax.convert_element_type(leaf, dtype)
        return jnp.broadcast_to(leaf, batch + leaf.shape[len(own) :])

    return batch, [_per_problem(functools.partial(spread, own=own), x) for _, x, own in parts]


def _core_shape(posterior: Posterior, is_matrix: bool) -> tuple[int, ...]:
    """The shape of one problem's posterior: `(A,)`, or `(m, A)` for a matrix."""
    name, shape = posterior.family, posterior.shape
    if posterior.matrix_only and not is_matrix:
        raise TypeError(f"posterior is a {name}, which needs an opponent: use solve_saddle")
    ndim, form = (2, "[..., m, A]") if is_matrix else (1, "[..., A]")
    if len(shape) < ndim or 0 in shape[-ndim:]:
        hint = ", since its fields have one more axis after the arms" * bool(posterior.event_ndim)
        raise ValueError(
            f"posterior must have shape {form} with at least one arm, "
            f"but this {name} has {shape}{hint}"
        )
    return shape[-ndim:]
