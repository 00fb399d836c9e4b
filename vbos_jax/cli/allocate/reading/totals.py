"""Telling the rows of arms from totals and other traffic, by their names and by their numbers."""

from collections.abc import Collection

import numpy as np

from vbos_jax.cli.allocate.messages import listed, quoted
from vbos_jax.cli.allocate.reading import markers
from vbos_jax.cli.allocate.reading.cells import Cells, composed
from vbos_jax.cli.allocate.reading.header import LABELS
from vbos_jax.cli.allocate.reading.measures import Numbers
from vbos_jax.cli.allocate.reading.names import plain

# The rows that a total may cover are those that agree with it in one of these.
_SCOPES = ((), ("group",), ("group", "period"), ("group", "arm"), ("group", "period", "arm"))
_ROUNDING = 0.5  # by which a total of fractional successes may be off


def skip_by_name(cells: Cells, skipped: dict[str, int]) -> Cells:
    """Drops rows that are no arm's whatever their numbers, and counts them in `skipped`.

    A table's traffic with no arm is left for `find_totals`, as a total may include it.
    """
    arms, is_log = cells.columns["arm"], "reward" in cells.columns
    names = set(arms)
    blank, totals = (set(filter(test, names)) for test in (markers.is_blank, markers.is_total))
    totals |= set(filter(markers.is_no_arm, names))
    others = blank | totals if is_log else set()
    others |= {x for x in names if (match := markers.subtotal_of(x)) and match[1] in names}
    if not (blank or totals or others):
        return cells
    numbers = [column for role, column in cells.columns.items() if role not in LABELS]
    groups = cells.columns.get("group", cells.remarks)
    kept = []
    for index, (name, remark, group) in enumerate(zip(arms, cells.remarks, groups, strict=True)):
        remark = markers.total_among([remark, group]) if name in blank else ""
        if (
            name in others
            or markers.is_total(remark)
            or markers.subtotal_of(remark)
            or (name in totals and any(markers.is_blank(column[index]) for column in numbers))
        ):
            skipped[remark or name] = skipped.get(remark or name, 0) + 1
        else:
            kept.append(index)
    return cells.take(kept)


def find_totals(
    cells: Cells, numbers: Numbers, excluded: Collection[str], notes: list[str]
) -> np.ndarray:
    """Which rows are totals or no arm's. Raises for one in doubt, unless its name is excluded."""
    arms = cells.columns["arm"]
    owners = cells.columns.get("group", arms)
    named, plainly, vaguely, blank, missing = (
        _where(test, arms) | _where(test, owners)
        for test in (
            markers.mentions_total,
            markers.is_total,
            markers.may_be_total,
            markers.is_blank,
            markers.may_be_missing,
        )
    )
    no_arm = _where(markers.is_no_arm, arms)
    remarked = _where(bool, cells.remarks)
    remarked &= not remarked.all()
    undated = np.zeros_like(blank)
    if "period" in cells.columns:
        dates = cells.columns["period"]
        undated = _where(markers.is_blank, dates) | _where(markers.may_be_missing, dates)
    called_total = remarked & _where(markers.is_total, cells.remarks)
    sure = vaguely | blank | called_total

    if "trials" in numbers:
        suspect = named | blank | missing | no_arm | remarked | undated
        is_sum, is_large, is_own = _compare(cells, numbers, suspect, sure)
        found = is_sum | (plainly & is_large)
        vaguely |= is_large & _where(markers.is_everyone, arms)
        found |= called_total & is_large & is_own
        covers = remarked & is_large & (sure | is_own & _where(markers.may_be_total, cells.remarks))
    else:
        found, covers = plainly, remarked & sure
    found = found | no_arm
    found |= covers & _where(lambda remark: ":" in remark, cells.remarks)  # as in "Total: Account"

    for index in np.flatnonzero((vaguely | blank | covers) & ~found).tolist():
        name = arms[index]
        if composed(name) not in excluded:
            role = "group" if not owners[index] or markers.may_be_total(owners[index]) else "arm"
            cause = "may mark a totals row, but is not the sum of the others"
            fix = "Delete the row or leave it out with --exclude, or rename it if it is an arm."
            if covers[index]:
                cause = f"may be a totals row, as it has {quoted(cells.remarks[index])}"
                fix = "Delete the row, or that cell if it is no total."
            raise cells.error(role if role in cells.columns else "arm", index, f"{cause}. {fix}")
        found[index] = True
    if "successes" in numbers:
        _find_unnamed(cells, numbers, found, excluded, notes)
    return found


def note_odd_names(cells: Cells, excluded: Collection[str], notes: list[str]) -> None:
    """Notes arms that may stand for a missing value, or be another's name spelled otherwise."""
    names = [x for x in dict.fromkeys(cells.columns["arm"]) if composed(x) not in excluded]
    if odd := list(filter(markers.may_be_missing, names)):
        notes.append(
            f"Took {listed(odd)} for an arm. If that is traffic with no arm, use --exclude."
        )
    seen: dict[str, str] = {}
    for name in names:
        if composed(first := seen.setdefault(plain(name), name)) != composed(name):
            notes.append(f"Took {quoted(first)} and {quoted(name)} as two arms.")
            break


def _where(test: markers.Test, column: Collection[str]) -> np.ndarray:
    passing = set(filter(test, set(column)))
    return np.fromiter(map(passing.__contains__, column), bool, len(column))


def _compare(
    cells: Cells, numbers: Numbers, suspect: np.ndarray, sure: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whether each suspect is the sum of other rows, as large as any, and of an arm with others."""
    is_sum, is_large, is_own = np.zeros((3, len(suspect)), bool)
    if not suspect.any():
        return is_sum, is_large, is_own
    trials = numbers["trials"]
    successes = numbers.get("successes", np.zeros_like(trials))
    slack = _ROUNDING * (successes % 1 > 0).any() + 0.02 * successes * ("rate" in numbers)
    for scope in _SCOPES:
        codes = cells.codes(*scope)
        # A suspect may be an arm, such as one called None, and so a part of a sure total.
        for parts in (~suspect, ~sure):
            own = parts * 1.0
            count, total, wins = (
                np.bincount(codes, own * x)[codes] - own * x
                for x in (trials > 0, trials, successes)
            )
            fits = (total == trials) & (np.abs(wins - successes) <= slack)
            # Among suspects, two equal rows would each be the sum of the other.
            is_sum |= suspect & fits & (count >= np.where(parts | ("arm" not in scope), 2, 1))
        largest = np.full(len(trials), -1.0)
        np.maximum.at(largest, codes[~suspect], trials[~suspect])
        is_large |= (trials >= largest[codes]) & (largest[codes] >= 0)
        is_own |= ("arm" in scope) & (largest[codes] >= 0)
    return is_sum, is_large, is_own


def _find_unnamed(
    cells: Cells, numbers: Numbers, found: np.ndarray, excluded: Collection[str], notes: list[str]
) -> None:
    """For rows that only their numbers make look like totals. An excluded one joins `found`."""
    trials, successes = (np.where(found, 0, numbers[role]) for role in ("trials", "successes"))
    in_table, in_group = (
        _is_sum(trials, successes, cells.codes(*scope)) for scope in ((), ("group",))
    )
    is_alone = np.bincount(arms := cells.codes("group", "arm"))[arms] == 1
    suspects = np.flatnonzero((in_table | in_group) & is_alone).tolist()
    for index in suspects:
        # An arm with half the traffic can match by chance, with small or round counts, or in
        # one of many groups.
        is_no_chance = trials[index] > 1000 and trials[index] % 10 != 0 and successes[index] > 0
        if composed(cells.columns["arm"][index]) in excluded:
            found[index] = is_no_chance
        elif is_no_chance and in_table[index] and index in (0, len(trials) - 1):
            fix = "Leave it out with --exclude, or move it between two others if it is an arm."
            raise cells.error("arm", index, f"is a totals row, the sum of the others. {fix}")
        elif index == suspects[0]:
            name, place = quoted(cells.columns["arm"][index]), cells.place(index)
            notes.append(f"Took {name} in {place} as an arm, though it is the sum of the others.")


def _is_sum(trials: np.ndarray, successes: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Whether each row is the sum of the rest of its group, of which two or more have trials."""
    all_trials, all_successes, tried = (
        np.bincount(groups, values)[groups] for values in (trials, successes, trials > 0)
    )
    return (2 * trials == all_trials) & (2 * successes == all_successes) & (tried > 2)
