"""The 87 rows of the paper's tables (Maia, Gutman, Monteiro and Silva, arXiv 2407.09927).

The paper prints the best method's figure and the others as a percentage above it.
`published.csv` holds those worked out, with "<1%" taken as 0.5%. An empty `sweeps` means that
the method failed within 100,000 sweeps; a method that the paper does not report has no line.
"""

import csv
import functools
from pathlib import Path
from typing import NamedTuple


class Row(NamedTuple):
    family: str
    radius: float  # omega
    blocks: int  # B
    block_size: int  # n-bar
    constraints: int  # l

    def __str__(self) -> str:
        return f"w={self.radius:g} B={self.blocks} n={self.block_size} l={self.constraints}"


class Published(NamedTuple):
    sweeps: float | None
    multiplier_updates: float | None
    seconds: float | None  # MATLAB 2024b on an Apple M3 Max
    objective: float | None


@functools.cache
def published() -> dict[Row, dict[str, Published]]:
    """The paper's figures by row and method."""
    table: dict[Row, dict[str, Published]] = {}
    with (Path(__file__).parent / "published.csv").open(newline="") as file:
        for line in csv.DictReader(file):
            sizes = (int(line[name]) for name in Row._fields[2:])
            row = Row(line["family"], float(line["radius"]), *sizes)
            figures = (float(line[name]) if line[name] else None for name in Published._fields)
            table.setdefault(row, {})[line["method"]] = Published(*figures)
    return table


def rows(family: str) -> list[Row]:
    return [row for row in published() if row.family == family]
