"""The constants of `vbos allocate --auto`, each varied in turn.

The tests are Upworthy's that are kept for fitting, on a steady baseline and on one that falls by
more than half. The constants are round values, as the loss is flat around them.
"""

import argparse
from unittest import mock

import numpy as np

from benchmarks.regret.allocate import PERIODS, replay, through_command, upworthy, with_error
from benchmarks.tables import print_table
from vbos_jax.cli.allocate import baseline, leader, traffic

VALUES = [
    (baseline, "FADING", (1.0, 2.0, 4.0)),
    (leader, "LEADERS_SHARE", (0.0, 0.5, 0.75)),
    (traffic, "BATCHES_TO_COME", (5, 10, 20)),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=4, help="of each test")
    steady = upworthy(parser.parse_args().repeats, for_fitting=True)
    moves = np.linspace(1.4, 0.6, PERIODS)[:, None]
    problems, rows = (steady, steady._replace(rates=steady.rates * moves)), []
    for module, name, values in VALUES:
        for value in values:
            with mock.patch.object(module, name, value):
                losses = [replay(tests, through_command("--auto"))[0] for tests in problems]
            rows.append([name, value, *(with_error(loss, ".1f") for loss in losses)])
    print_table("Conversions lost", ["constant", "value", "steady", "moving"], rows)
