"""Real headline tests, replayed from their click rates. `data/README.md` has the credit."""

import functools
from importlib import resources

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbos_jax.environments.bandits import BernoulliBandit
from vbos_jax.numerics.pytree import static
from vbos_jax.posteriors.beta import Beta

_REPLAYED = 400  # the tests after these are only for fitting
PRIOR = (1.87, 117.0)  # α and β, which `python -m benchmarks fitting horizon upworthy` refits


class UpworthyBandit(BernoulliBandit):
    """One of Upworthy's headline tests, in which each headline's measured click rate is the truth.

    The data are from the Upworthy Research Archive (Matias, Munger, Aubin Le Quere and Ebersole,
    Scientific Data, 2021; CC BY 4.0). Every agent starts from one Beta prior, which has the mean
    and variance of the click rates in other tests.

    Args:
        arms: each instance is drawn from the tests with this many headlines. Most have 4 to 6.
    """

    arms: int = static(default=4)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.arms not in click_rates():
            sizes = ", ".join(map(str, click_rates()))
            raise ValueError(f"No Upworthy test has {self.arms} arms. Choose from {sizes}.")

    def prior(self) -> Beta:
        return Beta(jnp.full(self.arms, PRIOR[0], jnp.float32), PRIOR[1])

    def reset(self, key: Array) -> Array:
        test_key, order_key = jax.random.split(key)
        rates = jax.random.choice(test_key, click_rates()[self.arms].astype(np.float32))
        return jax.random.permutation(order_key, rates)  # some agents break ties by position

    def regret_bound(self, rounds: int) -> None:
        """There is none, since the instances are not drawn from the prior."""


@functools.cache
def click_rates(for_fitting: bool = False) -> dict[int, np.ndarray]:
    """For each number of headlines A, the click rates of the tests that have it, `[N, A]`."""
    with resources.files(__package__).joinpath("data", "upworthy.csv").open() as file:
        test, _, impressions, clicks = np.loadtxt(file, int, delimiter=",", skiprows=1).T
    rates, sizes = clicks / impressions, np.bincount(test)[test]
    kept = (test >= _REPLAYED) == for_fitting
    return {
        int(size): rates[kept & (sizes == size)].reshape(-1, size)
        for size in np.unique(sizes[kept])
    }
