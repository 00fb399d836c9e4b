"""`vbos allocate`: from a table of results to the traffic split.

`reading` gives each arm's results. `beliefs`, `limits` and `traffic` turn them and the flags into a
problem, to which --auto adds `baseline` and `leader`. `shares` solves it, and `standing` compares
the arms. `output`, `verdict` and `plot` show the answer.
"""

import argparse
import sys

from vbos_jax.cli.allocate import plot
from vbos_jax.cli.allocate.beliefs import beliefs_of
from vbos_jax.cli.allocate.flags import add_flags
from vbos_jax.cli.allocate.limits import limits_of
from vbos_jax.cli.allocate.output import print_answer
from vbos_jax.cli.allocate.reading.cells import composed
from vbos_jax.cli.allocate.reading.header import ROLES
from vbos_jax.cli.allocate.reading.results import Reading, read_results
from vbos_jax.cli.allocate.shares import Policy, solve_shares
from vbos_jax.cli.allocate.traffic import advice, guess_traffic


def register(commands: argparse._SubParsersAction) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        "allocate",
        help="split traffic between arms, from a table of their results",
        description="Says which arm is winning, and splits the coming traffic. Start with "
        "`vbos allocate FILE --auto`. A row holds an arm's trials and successes, or its mean and "
        "their spread, in all or for one day. Or it holds one visitor's arm and reward.",
    )
    add_flags(parser)
    return parser


def execute(options: argparse.Namespace) -> None:
    for flag, value in {"--batch": options.batch, "--noise-std": options.noise_std}.items():
        if value is not None and options.horizon is None and not options.auto:
            raise ValueError(f"{flag} needs --horizon, the number of trials still to come")
    if options.plot is not None:
        plot.check(options.plot)
    reading = Reading(
        {role: name for role in ROLES if (name := getattr(options, role)) is not None},
        options.auto,
        (options.auto or options.horizon is not None) and options.noise_std is None,
        options.cumulative,
        {composed(name.strip()) for name in options.exclude},
        options.sheet,
    )

    notes: list[str] = []  # held back, so that an error is the only line
    results = read_results(options.file, reading, notes)
    limits = limits_of(results, options.floor, options.cap, options.fix, reading.excluded)
    beliefs = beliefs_of(results, options, notes)
    policy = Policy(options.horizon, options.batch or 1.0, options.noise_std, options.exploration)
    if options.auto:
        horizon, batch = guess_traffic(results, beliefs, options.horizon, options.batch, notes)
        policy = Policy(horizon, batch, None, options.exploration)
    notes += advice(policy, options.auto or options.batch is not None, limits.box is not None)

    is_detailed = options.details or options.format == "table"
    answer = solve_shares(
        results, beliefs, limits, policy, is_detailed or bool(options.plot), notes
    )
    if options.plot is not None:
        plot.draw(options.plot, results, answer, notes)
    for note in notes:
        print(f"note: {note}", file=sys.stderr)
    print_answer(results, answer if is_detailed else answer._replace(standing=None), options.format)
