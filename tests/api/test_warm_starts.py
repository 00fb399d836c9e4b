"""`init` changes the cost of a solve, and never its answer."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import vbos_jax as vbos
from benchmarks.stress.hard_problems import Kind, batch_of
from tests.problems import assert_close, cast, element, example, solve, stack
from vbos_jax.solvers.coupled import warm_start

ARMS = 6
EVERY_ARM = np.ones(ARMS, bool)
RAMP = np.linspace(0, 1, ARMS)
PROBLEMS = {
    "game": ((5, ARMS), {"opponent": vbos.Simplex()}),
    "constrained": ((5, ARMS), {"opponent": vbos.Multipliers(4.0)}),
    "limits": (
        (ARMS,),
        {"constraints": [vbos.Linear(RAMP[None], upper=0.3), vbos.Bounds(lower=0.08)]},
    ),
    "basis": ((ARMS,), {"constraints": [vbos.Basis(0.7 * np.eye(ARMS)[:4] + 0.05)]}),
    "separable": ((ARMS,), {}),
}
QUICK = [("game", np.float32), ("separable", np.float32)]
CASES = [
    pytest.param(name, dtype, marks=() if (name, dtype) in QUICK else pytest.mark.slow)
    for name in PROBLEMS
    for dtype in (np.float32, np.float64)
]


@functools.partial(jax.jit, static_argnums=0)
def solved(name, posterior, init=None, mask=EVERY_ARM):
    return solve(posterior, init=init, mask=mask, **PROBLEMS[name][1])


def beliefs(name, dtype, seed=0):
    mean, std = jax.tree.leaves(example("Gaussian", PROBLEMS[name][0], seed))
    return cast(vbos.Gaussian(mean, std / 4), dtype)


def nudged(posterior):
    return posterior._replace(std=np.where(np.arange(ARMS) == 1, 0.9, 1) * posterior.std)


def filled(solution, value):
    return jax.tree.map(lambda x: np.full_like(x, value if x.dtype.kind == "f" else 0), solution)


def assert_same_answer(found, expected, dtype):
    assert_array_equal(found.status, expected.status)
    for name in ("probs", "value", "opponent_strategy", "multipliers", "basis_weights"):
        if getattr(expected, name) is not None:
            assert_close(getattr(found, name), getattr(expected, name), dtype, 1e-3, 1e-7)


@pytest.mark.parametrize(("name", "dtype"), CASES)
def test_no_start_changes_the_answer(name, dtype):
    posterior = beliefs(name, dtype)
    cold, other = solved(name, posterior), solved(name, beliefs(name, dtype, seed=1))
    cold.raise_for_status()
    starts = [
        cold,
        other,
        solved(name, posterior._replace(mean=-1e6 * posterior.mean)),
        solved(name, posterior, mask=np.arange(ARMS) != cold.probs.argmax()),
        solved(name, posterior._replace(std=-posterior.std)),
        other._replace(status=np.full_like(other.status, vbos.Status.MAX_STEPS)),
        cold._replace(probs=cold.probs.at[0].set(np.nan), price=cold.price + np.inf),
        *(filled(cold, value) for value in (np.nan, np.inf, -np.inf, 0, -1, 1e30)),
    ]
    for start in starts:
        warm = solved(name, posterior, start)
        assert_same_answer(warm, cold, dtype)
        assert_allclose(warm.log_probs, cold.log_probs, rtol=1e-2, atol=1e-2)

    mask = np.arange(ARMS) != ARMS - 1
    assert_same_answer(
        solved(name, posterior, cold, mask), solved(name, posterior, mask=mask), dtype
    )
    invalid = posterior._replace(std=-posterior.std)
    assert solved(name, invalid, cold).status == vbos.Status.INVALID_INPUT


@pytest.mark.parametrize(("name", "dtype"), [x for x in CASES if x.values[0] != "separable"])
def test_a_near_start_saves_half_of_the_steps(name, dtype):
    last = solved(name, beliefs(name, dtype))
    posterior = cast(nudged(beliefs(name, dtype)), dtype)
    warm, cold = solved(name, posterior, last), solved(name, posterior)
    assert_same_answer(warm, cold, dtype)
    assert warm.num_steps <= cold.num_steps / 2


def test_of_many_optima_a_start_does_not_pick_its_own():
    # Every column has a twin, and then every row has.
    payoffs = np.random.default_rng(0).normal(size=(5, ARMS))
    for twins, lead in (
        (payoffs[:, [0, 1, 2] * 2], RAMP),
        (payoffs[[0, 1, 0, 1, 1]], RAMP[:5, None]),
    ):
        tied, untied = (
            cast(vbos.Gaussian(x, 0 * x), np.float32) for x in (twins, twins + lead / 100)
        )
        cold, last = solved("game", tied), solved("game", untied)
        apart = np.r_[cold.probs - last.probs, cold.opponent_strategy - last.opponent_strategy]
        assert np.abs(apart).max() > 0.1
        assert_same_answer(solved("game", tied, last), cold, np.float32)


@pytest.mark.slow
def test_a_start_may_come_from_another_kind_of_problem_or_precision():
    posterior = beliefs("game", np.float32)
    cold = solved("game", posterior)
    fewer_rows = cold._replace(opponent_strategy=np.full(2, 0.5))
    for start in (
        solved("separable", beliefs("separable", np.float32)),
        fewer_rows,
        cast(cold, float),
    ):
        warm = solved("game", posterior, start)
        assert warm.probs.dtype == np.float32
        assert_same_answer(warm, cold, np.float32)


def test_a_start_cannot_change_the_shapes():
    posterior = beliefs("separable", np.float32)
    last = solved("separable", posterior)
    with pytest.raises(ValueError, match=r"init.probs has the batch axes \(2,\)"):
        vbos.solve(posterior, init=stack([last, last]))
    with pytest.raises(ValueError, match=r"init.probs must have shape \[..., 3\]"):
        vbos.solve(element(posterior, slice(3)), init=last)
    with pytest.raises(TypeError, match="init must be"):
        vbos.solve(posterior, init=last.probs)
    shapes = jax.eval_shape(vbos.solve, stack([posterior] * 3), init=last)
    assert shapes.probs.shape == (3, ARMS)


def test_a_call_with_no_start_holds_no_warm_search(monkeypatch):
    monkeypatch.delattr(warm_start, "_search")
    posterior = example("Gaussian", (2, 11))
    last = jax.eval_shape(vbos.solve_saddle, posterior, vbos.Simplex())
    with pytest.raises(NameError, match="_search"):
        jax.eval_shape(vbos.solve_saddle, posterior, vbos.Simplex(), init=last)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["game", "constrained", "limits", "separable"])
def test_gradients_are_the_cold_ones_and_none_reaches_the_start(name, dtype):
    def readout(posterior, init):
        solution = solved(name, posterior, init)
        return solution.probs @ RAMP.astype(dtype) + solution.value

    slopes = jax.jit(jax.grad(readout, (0, 1), allow_int=True))
    last, posterior = solved(name, beliefs(name, dtype)), cast(nudged(beliefs(name, dtype)), dtype)
    cold, _ = slopes(posterior, None)
    for start in last, filled(last, np.nan):
        warm, of_start = slopes(posterior, start)
        jax.tree.map(lambda x, y: assert_close(x, y, dtype, 5e-3, 1e-6), warm, cold)
        assert not any(x.any() for x in jax.tree.leaves(of_start) if x.dtype == dtype)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["game", "separable"])
def test_a_scan_carries_a_solution(name, dtype):
    first = beliefs(name, dtype)
    drift = np.random.default_rng(0).normal(size=(12, *first.shape)).cumsum(0) / 200
    posteriors = stack([cast(first._replace(mean=first.mean + x), dtype) for x in drift])

    def step(last, posterior):
        return (solved(name, posterior, last),) * 2

    _, warm = jax.lax.scan(step, solved(name, first), posteriors)
    cold = stack([solved(name, element(posteriors, index)) for index in range(len(drift))])
    assert_same_answer(warm, cold, dtype)
    assert name == "separable" or warm.num_steps.sum() < cold.num_steps.sum() / 2


@pytest.mark.slow
@pytest.mark.parametrize("how", ["vmap", "sharded", "exported"])
def test_a_batch_with_good_and_bad_starts(how):
    posteriors = [beliefs("game", np.float64, seed) for seed in range(18)]
    starts = [solved("game", nudged(posterior)) for posterior in posteriors]
    for index in 0, 1, 17:
        starts[index] = filled(starts[index], np.nan)
    alone = stack([solved("game", *pair) for pair in zip(posteriors, starts, strict=True)])
    call, arguments = functools.partial(solved, "game"), (stack(posteriors), stack(starts))
    if how == "vmap":
        together = jax.vmap(call)(*arguments)
    elif how == "exported":
        shapes = jax.export.symbolic_args_specs(arguments, "batch, ...")
        exported = jax.export.export(jax.jit(call), platforms=["cpu", "cuda"])(*shapes)
        together = exported.call(*arguments)
    else:
        with jax.set_mesh(jax.make_mesh((2,), ("runs",))):
            together = jax.device_get(call(*jax.device_put(arguments, PartitionSpec("runs"))))
    assert_same_answer(together, alone, np.float64)
    assert_array_equal(together.num_steps, alone.num_steps)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [
        Kind("Gaussian", "Multipliers", (4, 7)),
        Kind("Gaussian", "Simplex KL Bounds Linear", (4, 5)),
    ],
    ids=str,
)
def test_hard_problems_get_the_cold_answer(kind):
    posterior, options = cast(batch_of(kind, 0, 0, 1000)[:2], np.float64)
    call = jax.jit(lambda posterior, init: solve(posterior, init=init, **options))
    cold = call(posterior, None)
    near = call(posterior._replace(std=1.02 * posterior.std), None)
    # Known payoffs that tie leave a whole segment of best strategies, on which rounding places the
    # path's end. So a strategy that is not the cold one has to be the path's, and as good.
    by_path = call(posterior, filled(cold, np.nan)).opponent_strategy
    for start in cold, near, jax.tree.map(lambda x: jnp.roll(x, 1, 0), cold):
        warm = call(posterior, start)
        assert_array_equal(warm.status, cold.status)
        assert_allclose(warm.probs, cold.probs, atol=1e-6)
        assert_allclose(warm.opponent_strategy, by_path, rtol=1e-5, atol=1e-5)
        same = np.isclose(warm.opponent_strategy, cold.opponent_strategy, 1e-5, 1e-5).all(-1)
        assert same.mean() > 0.99
        for row in np.flatnonzero(~same):
            one, own = jax.tree.map(lambda x, row=row: x[row], (posterior, options))
            found, best = (conceded(one, own, x.opponent_strategy[row]) for x in (warm, cold))
            assert_allclose(found, best, atol=1e-8 * np.abs(one.mean).max())


def conceded(posterior, options, strategy):
    """The value of the best policy against one strategy."""
    std = np.sqrt(strategy**2 @ posterior.std**2)
    others = {name: value for name, value in options.items() if name != "opponent"}
    return vbos.solve(vbos.Gaussian(strategy @ posterior.mean, std), **others).value
