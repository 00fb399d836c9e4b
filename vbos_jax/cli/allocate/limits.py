"""Which arms may have traffic, and how much: --exclude, --fix, --floor and --cap."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from vbos_jax.cli.allocate.messages import listed, quoted
from vbos_jax.cli.allocate.reading.cells import composed
from vbos_jax.cli.allocate.reading.results import Results

_SLACK = 1e-9  # by which shares that are written in decimals may miss a total of 1


class Limits(NamedTuple):
    playable: np.ndarray  # `[N]`
    box: tuple[np.ndarray, np.ndarray] | None  # each arm's least and greatest share


def limits_of(
    results: Results,
    floor: float | None,
    cap: float | None,
    fixes: Sequence[tuple[str, float]],
    excluded: Collection[str],
) -> Limits:
    """Raises if the limits cannot all be met in every group, and names those that clash."""
    names = [composed(name) for name in results.cells.columns["arm"]]
    fixed = _fixed_shares(fixes, floor, cap, excluded)
    for flag, asked in {"--exclude": set(excluded) - set(results.skipped), "--fix": fixed}.items():
        if unknown := sorted(set(asked).difference(names)):
            arms = listed(list(dict.fromkeys(names)))
            raise ValueError(f"{flag} {quoted(unknown[0])} is not among the arms {arms}")
    playable = np.array([name not in excluded for name in names])
    if not (sizes := np.bincount(results.groups, playable)).all():
        raise results.group_error(int(sizes.argmin()), "has no arm left after --exclude")
    if not floor and cap in (None, 1) and not fixed:
        return Limits(playable, None)

    least, most = floor or 0.0, 1.0 if cap is None else cap
    lower = np.array([fixed.get(name, least) for name in names]) * playable
    upper = np.array([fixed.get(name, most) for name in names]) * playable
    lowest, highest = (np.bincount(results.groups, x) for x in (lower, upper))
    if lowest.max() > 1 + _SLACK:
        group = int(lowest.argmax())
        cause = _clash(int(sizes[group]), "--floor", floor or None, bool(fixed), lowest[group])
        raise results.group_error(group, cause)
    if highest.min() < 1 - _SLACK:
        group = int(highest.argmin())
        cause = _clash(int(sizes[group]), "--cap", cap, bool(fixed), highest[group])
        raise results.group_error(group, cause)
    lower /= np.maximum(lowest, 1)[results.groups]
    upper /= np.minimum(highest, 1)[results.groups]
    return Limits(playable, (lower, upper))


def _fixed_shares(
    fixes: Sequence[tuple[str, float]], floor: float | None, cap: float | None, out: Collection[str]
) -> dict[str, float]:
    if floor is not None and cap is not None and floor > cap:
        raise ValueError(f"--floor {floor:g} is above --cap {cap:g}")
    fixed: dict[str, float] = {}
    for name, share in fixes:
        said = f"--fix {quoted(name)}={share:g}"
        if fixed.setdefault(composed(name), share) != share:
            raise ValueError(f"{said} follows another --fix for that arm")
        if composed(name) in out:
            raise ValueError(f"{said} is for an arm that --exclude leaves out")
        if floor is not None and share < floor:
            raise ValueError(f"{said} is below --floor {floor:g}")
        if cap is not None and share > cap:
            raise ValueError(f"{said} is above --cap {cap:g}")
    return fixed


def _clash(arms: int, flag: str, share: float | None, is_fixed: bool, total: float) -> str:
    has = f"has {arms:,} arm{'s' * (arms > 1)}"
    if not is_fixed:
        bound = "at most" if flag == "--floor" else "at least"
        return f"{has}, so {flag} can be 1/{arms} {bound}, not {share}"
    flags = "--fix gives" if share is None else f"--fix and {flag} {share:g} give"
    return f"{has}, to which {flags} {100 * total:.9g}% of the traffic in all, not 100%"
