"""Adding up observations without keeping them."""

from typing import NamedTuple, Self

import numpy as np


class Moments(NamedTuple):
    """N sets of observations. Each field is `[N]`."""

    counts: np.ndarray
    totals: np.ndarray
    squares: np.ndarray  # the sum of squared distances from the set's mean

    @classmethod
    def of_successes(cls, trials: np.ndarray, successes: np.ndarray) -> Self:
        return cls(trials, successes, successes * (1 - per(successes, trials)))

    @property
    def means(self) -> np.ndarray:
        return per(self.totals, self.counts)

    def fields(self) -> np.ndarray:
        """The counts, means and variances, `[3, N]`, as `Hierarchical` takes them."""
        return np.stack([self.counts, self.means, per(self.squares, self.counts)])

    def take(self, index: np.ndarray) -> "Moments":
        return Moments(*(field[index] for field in self))

    def pooled(self, into: np.ndarray) -> "Moments":
        """Joins the sets that have the same number in `into`."""
        counts, totals = np.bincount(into, self.counts), np.bincount(into, self.totals)
        between = self.counts * (self.means - per(totals, counts)[into]) ** 2
        return Moments(counts, totals, np.bincount(into, self.squares + between))

    def plus(self, other: "Moments") -> "Moments":
        squares = self.squares + other.squares + self._between(other)
        return Moments(self.counts + other.counts, self.totals + other.totals, squares)

    def minus(self, part: "Moments") -> "Moments":
        rest = Moments(*(whole - some for whole, some in zip(self, part, strict=True)))
        return rest._replace(squares=np.maximum(rest.squares - rest._between(part), 0))

    def _between(self, other: "Moments") -> np.ndarray:
        weight = per(self.counts * other.counts, self.counts + other.counts)
        return weight * (self.means - other.means) ** 2


def per(amounts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The quotient, and 0 where there is nothing to divide by."""
    return np.divide(amounts, counts, out=np.zeros(np.shape(amounts)), where=counts > 0)
