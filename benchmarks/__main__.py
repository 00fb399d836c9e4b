"""Runs a benchmark: python -m benchmarks GROUP [SCRIPT] [its arguments]."""

import importlib
import sys
from pathlib import Path

# The script that each group runs when none is named.
GROUPS = {"speed": "ratios", "regret": None, "fitting": None, "stress": "solves"}


def scripts(group: str) -> list[str]:
    """A group's files that have a `main`, found without importing their peers."""
    files = sorted((Path(__file__).parent / group).glob("*.py"))
    return [f.stem.replace("_", "-") for f in files if "\ndef main(" in f.read_text("utf-8")]


def main(words: list[str]) -> int | None:
    if words[:1] == ["gpu-compile"]:
        words = ["speed", *words]
    group, *rest = words or [""]
    script = GROUPS.get(group)
    if group in GROUPS and rest and rest[0] in scripts(group):
        script, *rest = rest
    if script is None:
        print(__doc__, *(f"  {name}: {', '.join(scripts(name))}" for name in GROUPS), sep="\n")
        return 0 if set(words) <= {"-h", "--help", *GROUPS} else 2
    sys.argv[1:] = rest
    return importlib.import_module(f"benchmarks.{group}.{script.replace('-', '_')}").main()


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
