"""Random problems that go out of their way to be awkward. Every number is exact in float32."""

import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import vbos_jax as vbos
from benchmarks.stress.tiers import EXTREME, Tier

ATOMS = 5
PICKS = 3  # in a slate


class Kind(NamedTuple):
    """A set of problems that one compiled program solves."""

    family: str
    options: str
    shape: tuple[int, ...]

    @property
    def picks(self) -> int | None:
        return PICKS if "slate" in self.options else None

    def __str__(self) -> str:
        return f"{self.family} {self.options or 'plain'} {self.shape}"


class Draws:
    """Random arrays for a batch of problems, each with its own scale, offset, ties and zeros."""

    def __init__(
        self, rng: np.random.Generator, shape: tuple[int, ...], outliers: bool, tier: Tier
    ) -> None:
        self.rng, self.shape, self.outliers, self.tier = rng, shape, outliers, tier
        self.each = (shape[0],) + (1,) * (len(shape) - 1)
        widest = tier.widest_scale
        self.scale = np.where(self.sometimes(0.5), self.spanning(1 / widest, widest, self.each), 1)
        self.offset = self.sometimes(0.2) * self.spanning(1, tier.largest_offset, self.each)
        self.offset *= rng.choice([-1, 1], self.each)
        self.tied, self.has_known = self.sometimes(0.25), self.sometimes(0.3)
        # An outlier is one entry or, in a matrix, may be a whole row or column. Means mostly use
        # it to say "never": low in an arm, and high in a row of the opponent's.
        place = [self.one_of(size, axis) for axis, size in enumerate(shape[1:], 1)]
        whole_row = self.sometimes(0.3) & (len(shape) == 3)
        whole_column = ~whole_row & self.sometimes(0.3)
        where = (place[0] | (whole_column & (len(shape) == 3))) & (place[-1] | whole_row)
        where &= outliers
        sign = np.where(whole_row ^ self.sometimes(0.15), 1, -1)
        self.far_means = self.sometimes(0.3) * where * sign * self.spanning(1e3, 1e10, self.each)
        wide = self.sometimes(0.08) & where & (tier.degenerate | (self.far_means == 0))
        self.far_stds = np.where(wide, self.spanning(1e2, 1e7, self.each), 1)

    def one_of(self, size: int, axis: int) -> np.ndarray:
        """Marks one index along an axis in each problem."""
        indices = np.arange(size).reshape((-1,) + (1,) * (len(self.shape) - 1 - axis))
        return indices == self.rng.integers(size, size=self.each)

    def far(self, chance: float, shape: tuple[int, ...]) -> np.ndarray:
        """Factors of 1, but in some problems one entry of the last axis has 1e3 to 1e9."""
        each = (*shape[:-1], 1)
        chosen = np.arange(shape[-1]) == self.rng.integers(shape[-1], size=each)
        return np.where(
            self.outliers & self.tier.degenerate & chosen & (self.rng.random(each) < chance),
            self.spanning(1e3, 1e9, each),
            1,
        )

    def sometimes(self, chance: float) -> np.ndarray:
        return self.rng.random(self.each) < chance

    def spanning(self, low: Any, high: Any, shape: tuple[int, ...] | None = None) -> np.ndarray:
        return np.exp(self.rng.uniform(np.log(low), np.log(high), shape or self.shape))

    def counts(self) -> np.ndarray:
        most = self.spanning(2, 1e9, self.each)
        return self.spanning(np.where(self.sometimes(0.5), 1, most / 2), most)

    def coarse(self, values: np.ndarray) -> np.ndarray:
        tied = self.tied.reshape(self.each + (1,) * (values.ndim - len(self.each)))
        return np.where(tied, np.round(values), values)

    def means(self) -> np.ndarray:
        spread = self.coarse(self.rng.normal(size=self.shape))
        return self.scale * (self.offset + spread + self.far_means)

    def stds(self) -> np.ndarray:
        known = self.has_known & (self.rng.random(self.shape) < 1.3 * self.rng.random(self.each))
        return np.where(known, 0, self.scale * self.far_stds / np.sqrt(self.counts()))

    def atoms(self) -> np.ndarray:
        noise = self.coarse(self.rng.normal(size=(*self.shape, ATOMS)))
        return self.means()[..., None] + self.stds()[..., None] * noise

    def weights(self, shape: tuple[int, ...]) -> np.ndarray:
        """Uneven weights along the last axis, some of them zero."""
        weights = self.rng.random(shape) ** 4 * (self.rng.random(shape) < 0.9)
        return np.where(weights.sum(-1, keepdims=True) > 0, weights, 1)


def _beta(draws: Draws) -> vbos.Posterior:
    prior = draws.rng.choice(draws.tier.beta_priors, draws.each)
    counts = np.floor(draws.counts()) - 1
    rate = draws.rng.beta(*draws.spanning(0.1, 10, (2, *draws.each)), draws.shape)
    successes = np.round(counts * np.where(draws.tied, np.round(2 * rate) / 2, rate))
    return vbos.Beta(prior + successes, prior + counts - successes)


def _gamma(draws: Draws) -> vbos.Posterior:
    counts = draws.counts()
    events = np.round(counts * draws.coarse(draws.rng.exponential(size=draws.shape)))
    rate = counts / draws.scale / draws.far_stds
    return vbos.Gamma(draws.rng.choice(draws.tier.gamma_priors, draws.each) + events, rate)


def _mixture(draws: Draws) -> vbos.Posterior:
    means = draws.atoms()
    stds, widths = draws.stds()[..., None], draws.weights(means.shape)
    stds = stds * (widths if draws.tier.degenerate else np.ceil(20 * widths) / 20)
    return vbos.GaussianMixture(draws.weights(means.shape), means, stds)


def _normal_cgf(t: jax.Array, params: Any) -> jax.Array:
    return params[0] * t + (params[1] * t) ** 2 / 2


def _from_cgf(draws: Draws) -> vbos.Posterior:
    # The user's formula is not centred, so an offset would cost it digits that no solver has.
    means = draws.stds() * draws.rng.normal(size=draws.shape)
    return vbos.FromCGF(_normal_cgf, (means, np.abs(means) + draws.stds()))


def _correlated(draws: Draws) -> vbos.Posterior:
    batch, rows, arms = draws.shape
    factor = draws.rng.normal(size=(batch, arms, rows, rows)) / np.sqrt(rows)
    factor *= draws.rng.random((batch, arms, 1, rows)) < 0.8
    factor += 0 if draws.tier.degenerate else np.eye(rows)
    factor *= draws.stds().swapaxes(1, 2)[..., None]
    return vbos.CorrelatedGaussian(draws.means(), factor @ factor.swapaxes(-1, -2))


def _hierarchical(draws: Draws) -> vbos.Posterior:
    # Here the arms that would be known have not been seen, and many have been seen once or twice.
    counts = np.floor(draws.counts()) * (draws.stds() > 0)
    noise = draws.scale * draws.far_stds * draws.spanning(0.1, 10, draws.each)
    variances = noise**2 * draws.rng.chisquare(counts.clip(2) - 1) / counts.clip(1) * (counts > 1)
    variances *= ~draws.sometimes(0.1)  # rewards that never vary
    means = draws.means() * (counts > 0)
    return vbos.Hierarchical(counts, means, variances.clip(max=1e38))


FAMILIES: dict[str, Callable[[Draws], vbos.Posterior]] = {
    "Gaussian": lambda draws: vbos.Gaussian(draws.means(), draws.stds()),
    "Beta": _beta,
    "Gamma": _gamma,
    "Discrete": lambda draws: vbos.Discrete(draws.atoms(), draws.weights((*draws.shape, ATOMS))),
    "Empirical": lambda draws: vbos.Empirical(draws.atoms()),
    "GaussianMixture": _mixture,
    "FromCGF": _from_cgf,
    "CorrelatedGaussian": _correlated,
    "Hierarchical": _hierarchical,
}


def generator(kind: Kind, seed: int, index: int, tier: Tier) -> np.random.Generator:
    """The random numbers of one batch."""
    key = [seed, index, zlib.crc32(repr(tuple(kind)).encode())]
    return np.random.default_rng(key if tier.degenerate else [*key, 1])


def batch_of(
    kind: Kind, seed: int, index: int, size: int, outliers: bool = True, tier: Tier = EXTREME
) -> tuple[vbos.Posterior, dict[str, Any], np.ndarray]:
    """A float32 posterior, batch first, feasible options for it, and each problem's scale."""
    rng = generator(kind, seed, index, tier)
    options, draws = kind.options.split(), Draws(rng, (size, *kind.shape), outliers, tier)
    if "Multipliers" in options:
        draws.offset *= 0  # it would decide every constraint
    posterior, arms = FAMILIES[kind.family](draws), kind.shape[-1]
    if kind.picks or not tier.degenerate:
        posterior = _with_twins(draws, posterior)
    scale = np.ones(size) if kind.family == "Beta" else draws.scale.ravel()

    mask = rng.random((size, arms)) < np.where(rng.random((size, 1)) < 0.4, 0.6, 1)
    mask[np.arange(size), rng.integers(arms, size=size)] = True
    if kind.picks:
        mask |= (rng.random(mask.shape) - mask).argsort(-1).argsort(-1) < kind.picks
    exploration = np.where(rng.random(size) < 0.5, 1, draws.spanning(0.01, 30, (size,)))
    chosen: dict[str, Any] = {"mask": mask, "exploration": exploration * (rng.random(size) > 0.02)}

    weight = scale * draws.spanning(1e-4, 10, (size,)) * (rng.random(size) > 0.05)
    if "KL" in options:
        reference = (draws.weights((size, arms)) + 1e-6) / draws.far(0.2, (size, arms)) ** 2
        chosen["regularizer"] = vbos.KL(reference, weight)
    if "Entropy" in options:
        chosen["regularizer"] = vbos.Entropy(weight)
    if "penalty" in options:
        chosen["penalty"] = weight[:, None] * draws.far(0.2, (size, arms))
    if "Horizon" in options:
        longest = np.where(rng.random(size) < 0.8, 1e5, tier.longest_horizon)
        rounds = np.ceil(draws.spanning(0.5, longest, (size,)))
        batch = np.where(rng.random(size) < 0.6, 1, draws.spanning(1, 1e3, (size,)))
        counted = kind.family in ("Beta", "Hierarchical")
        noise = None if counted else scale * draws.spanning(0.1, 10, (size,))
        chosen["horizon"] = vbos.Horizon(rounds, noise_std=noise, batch=batch)
    if constraints := _constraints(draws, options, mask, kind.picks):
        chosen["constraints"] = constraints
    if "Simplex" in options:
        chosen["opponent"] = vbos.Simplex()
    if "Multipliers" in options:
        chosen["opponent"] = vbos.Multipliers(1 + draws.spanning(0.1, 100, (size,)))
    return (*converted((posterior, chosen), jnp.float32), scale)


def _with_twins(draws: Draws, posterior: vbos.Posterior) -> vbos.Posterior:
    """In some problems, makes arms exact copies of one to three others, as fresh arms are."""
    rng, size, arms = draws.rng, draws.shape[0], draws.shape[-1]
    source = rng.integers(rng.integers(1, 4, (size, 1)).clip(max=arms), size=(size, arms))
    copied = rng.random((size, arms)) < rng.choice([0, 0, 0, 0.5, 1], (size, 1))
    # An outlier stays the only one.
    far = ((draws.far_means != 0) | (draws.far_stds != 1)).reshape(size, -1, arms).all(1)
    copied &= ~far & ~np.take_along_axis(far, source, 1)
    source = np.where(copied, source, np.arange(arms))

    def copy(path: Any, leaf: np.ndarray) -> np.ndarray:
        axis = 1 if jax.tree_util.keystr(path) == ".cov" else len(draws.shape) - 1
        index = np.expand_dims(source, [x for x in range(1, leaf.ndim) if x != axis])
        return np.take_along_axis(np.asarray(leaf), index, axis)

    return jax.tree.map_with_path(copy, posterior)


def _constraints(
    draws: Draws, options: list[str], mask: np.ndarray, picks: int | None
) -> list[Any]:
    """Every constraint is built around one policy, which therefore meets them all."""
    rng, (size, arms) = draws.rng, mask.shape
    costly = draws.far(0.3, mask.shape)
    policies = (draws.weights((size, 4, arms)) + 1e-3) * (mask / costly)[:, None]
    policies /= policies.sum(-1, keepdims=True)
    anchor, constraints = policies.mean(1), []
    if picks:  # between an even slate and one that has the anchor's best arms for sure
        best = (-anchor).argsort(-1).argsort(-1) < picks
        even = picks * mask / mask.sum(-1, keepdims=True)
        anchor = even + rng.random((size, 1)) * (best - even)
    if "Bounds" in options:
        lower = anchor * rng.random((size, 1)) * (rng.random((size, 1)) < 0.7)
        upper = anchor * costly * draws.spanning(1.01, 3 * arms, (size, 1))
        if picks or not draws.tier.degenerate:  # often all arms have the same floor and cap
            same = rng.random((size, 1)) < 0.4
            floor = np.where(mask, lower, 1).min(-1, keepdims=True) * mask
            lower = np.where(same, floor, lower)
            upper = np.where(same, upper.max(-1, keepdims=True).clip(max=1), upper)
        constraints.append(vbos.Bounds(lower=lower, upper=upper))
    if "Linear" in options:
        matrix = rng.normal(size=(size, 2, arms))
        matrix[:, 1] *= costly
        matrix[:, 0] *= np.where(rng.random((size, 1)) < 0.3, costly, 1)
        level = np.einsum("bka,ba->bk", matrix, anchor)
        # At most one equality: on two arms, two that meet in float32 miss each other in float64.
        is_range = rng.random((size, 2)) < [0.8, 1]
        below, above = draws.spanning(1e-3, 10, (2, size, 2)) * draws.far(0.2, (2, size, 2))
        margin = 1e-5 * np.einsum("bka,ba->bk", np.abs(matrix), anchor)
        below, above = (below + margin) * is_range, (above + margin) * is_range
        constraints.append(vbos.Linear(matrix, lower=level - below, upper=level + above))
    if "Basis" in options:
        constraints.append(vbos.Basis(policies))
    return constraints


def converted(tree: Any, dtype: Any) -> Any:
    """The tree with its floating leaves as NumPy arrays of another type."""
    leaves = jax.tree.map(np.asarray, tree)
    return jax.tree.map(lambda x: x if x.dtype == bool else x.astype(dtype), leaves)
