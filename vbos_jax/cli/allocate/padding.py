"""Packing groups of any sizes into a few round shapes.

Each shape is compiled once, so there should be few, and similar tables should share them. Padding
stays within a fixed multiple of the arms, however unequal the groups are.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vbos_jax.cli.allocate.reading.periods import History

_BLOCK = 2**16  # entries in one solve, unless a group has more. It costs less than a compilation.
_WASTE = 4  # entries per arm, up to which narrow groups share a shape with wider ones
_USUAL_WIDTH = 16
_USUAL_PERIODS = 64
_BLOCK_CELLS = 2**22  # arms times periods in one solve, unless a group has more
_MOST_CELLS = 2**25
_COARSE = 256  # sizes up to this are rounded to a power of two


class Block(NamedTuple):
    """G groups, padded to A arms. The last group is repeated to fill the block."""

    groups: np.ndarray  # `[G]`
    arms: np.ndarray  # `[G, A]`: indices into the table, where padding repeats an arm
    mask: np.ndarray  # `[G, A]`: False for that padding


def blocks(groups: np.ndarray, num_periods: int = 1) -> Iterator[Block]:
    """Covers every arm, given each one's group, `[N]` integers from 0 with none left out."""
    order = np.argsort(groups, kind="stable")
    sizes = np.bincount(groups)
    starts = np.cumsum(sizes) - sizes
    for members in _size_classes(sizes):
        width, height = _round_up(sizes[members].max()), _round_up(len(members))
        if height * _USUAL_WIDTH <= _BLOCK:
            width = max(width, _USUAL_WIDTH)
        room = min(_BLOCK, _BLOCK_CELLS // _depth(num_periods))
        height = min(height, max(room // width, 1))
        for first in range(0, len(members), height):
            chosen = members.take(np.arange(first, first + height), mode="clip")
            mask = np.arange(width) < sizes[chosen, None]
            yield Block(chosen, order[starts[chosen, None] + np.arange(width) * mask], mask)


def period_cells(block: Block, history: History) -> np.ndarray:
    """A block's counts, means and variances, `[3, G, P, A]`, with zeros where it has no data."""
    (height, width), depth = block.mask.shape, _depth(history.periods.max() + 1)
    if depth > 1 and depth * width > _MOST_CELLS:
        raise ValueError(
            f"a test is over the limit of about {_MOST_CELLS:,} arms times periods. Name a "
            "coarser column with --period, or delete the column of periods."
        )
    rows, columns = np.nonzero(block.mask)
    starts, ends = (np.searchsorted(history.arms, block.arms[block.mask] + i) for i in (0, 1))
    sizes = ends - starts
    entries = np.arange(sizes.sum()) + np.repeat(ends - np.cumsum(sizes), sizes)
    cells = np.zeros((3, height, depth, width))
    place = np.repeat(rows, sizes), history.periods[entries], np.repeat(columns, sizes)
    cells[:, *place] = history.moments.take(entries).fields()
    return cells


def _depth(num_periods: int) -> int:
    """Leaves room for more periods, so that tomorrow's table needs no new program."""
    return 1 if num_periods == 1 else max(_round_up(num_periods), _USUAL_PERIODS)


def _size_classes(sizes: np.ndarray) -> Iterator[np.ndarray]:
    """Splits the groups at powers of two in size, but only where sharing would be wasteful."""
    powers = np.ceil(np.log2(sizes))
    members = np.zeros(0, np.int64)
    for power in np.unique(powers)[::-1]:
        narrower = np.flatnonzero(powers == power)
        both = np.concatenate([members, narrower])
        if len(both) * sizes[both].max() > max(_WASTE * sizes[both].sum(), _BLOCK):
            yield members
            both = narrower
        members = both
    yield members


def _round_up(size: int) -> int:
    """To a power of two or, once that could waste much, to a multiple of an eighth of it."""
    power = 1 << int(size - 1).bit_length()
    step = power if power <= _COARSE else power // 8
    return -(-int(size) // step) * step
