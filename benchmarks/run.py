"""Runs benchmarks and prints their table. `make bench` runs it with the threads pinned."""

import argparse
import importlib

from benchmarks.harness import OUTPUT

DEFAULT = [
    "versus_direct",
    "transport",
    "adaptive_scaling",
    "refinement",
    "many_noises",
    "field_family",
    "accuracy",
    "stages",
    "scaling",
    "finance",
    "options",
    "tolerance",
    "self_check",
    "optimal_control",
]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "names", nargs="*", default=DEFAULT, help=f"some of {DEFAULT}, large, solids, reading, slow"
)
names = parser.parse_args().names

OUTPUT.mkdir(parents=True, exist_ok=True)
lines = ["| what | ratio | target | | measured |", "|---|---|---|---|---|"]
print(*lines, sep="\n")
for name in names:
    for row in importlib.import_module(f"benchmarks.{name}").rows():
        lines.append(str(row))
        print(row, flush=True)
(OUTPUT / "table.md").write_text("\n".join(lines) + "\n")
