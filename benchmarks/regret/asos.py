"""How a real shop's baseline moves during a test. `benchmarks/README.md` has the data's credit."""

import csv
from pathlib import Path

import numpy as np

SHIPPED = Path(__file__).parent.parent / "data" / "asos.csv"


def baselines(periods: int = 20, path: Path = SHIPPED) -> np.ndarray:
    """The control's rate on the first metric, at evenly spaced readings, `[experiments, periods]`.

    The rate accumulates for each user, so it rises more than a daily rate would. An experiment's
    first reading can be 0 and is left out, as are the experiments with too few readings.
    """
    series: dict[str, dict[float, float]] = {}
    with path.open(newline="") as file:
        for row in csv.DictReader(file):
            if row["metric_id"] == "1":
                readings = series.setdefault(row["experiment_id"], {})
                readings.setdefault(float(row["time_since_start"]), float(row["mean_c"]))
    rates = [np.array([x[time] for time in sorted(x)]) for x in series.values() if len(x) > periods]
    return np.array([x[np.linspace(1, len(x) - 1, periods).round().astype(int)] for x in rates])
