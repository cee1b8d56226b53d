"""Run rows of the paper's tables, and print the results beside the published figures."""

import argparse
import csv
import signal
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

from problems.experiments import METHODS, run_batch, run_row
from problems.families import FAMILIES
from problems.tables import rows

_HEADER = (
    f"{'row':>3} {'instance':<23} {'method':<13} {'status':<9} {'sweeps':>6} {'mults':>6} "
    f"{'seconds':>8} {'objective':>10} {'|v|':>7} {'|Ax-b|':>7} | paper: "
    f"{'sweeps':>6} {'mults':>5} {'seconds':>7} {'objective':>10}"
)


def _positive(kind: type) -> Any:
    def read(text: str) -> Any:
        value = kind(text)
        if not value > 0:
            raise argparse.ArgumentTypeError(f"must be positive, got {text}")
        return value

    read.__name__ = f"positive {kind.__name__}"
    return read


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m problems", description=__doc__)
    add = parser.add_argument
    add("family", choices=FAMILIES, type=lambda name: name.lower().replace("-", ""))
    add("--rows", nargs="+", metavar="N", help="numbers or ranges, such as 1 4-6 (default: all)")
    add("--methods", nargs="+", choices=METHODS, default=["adapt"], help="default: adapt")
    add("--batch", type=_positive(int), metavar="N", help="solve N instances of each row")
    add("--seed", type=int, default=0)
    add("--tol", type=_positive(float), default=1e-5, help="relative to the start (default: 1e-5)")
    add("--max-iter", type=_positive(int), default=100_000)
    add("--csv", type=Path, metavar="FILE", help="append a line for each instance")
    add("--list", action="store_true", help="list the rows and stop")
    return parser


def _row_numbers(words: list[str] | None, count: int) -> list[int]:
    numbers: list[int] = []
    for word in ",".join(words or [f"1-{count}"]).split(","):
        ends = word.split("-")
        if (
            len(ends) > 2
            or not all(map(str.isdecimal, ends))
            or not 1 <= int(ends[0]) <= int(ends[-1]) <= count
        ):
            raise ValueError(
                f"--rows takes numbers or ranges from 1 to {count}, got {word!r}; see --list"
            )
        numbers += range(int(ends[0]), int(ends[-1]) + 1)
    return numbers


def append_csv(path: Path, records: list[dict[str, Any]]) -> None:
    with path.open("a", newline="") as file:
        writer = csv.DictWriter(file, list(records[0]))
        if file.tell() == 0:
            writer.writeheader()
        writer.writerows(records)


def _check_csv(path: Path) -> None:
    with path.open("a+", errors="replace") as file:
        file.seek(0)
        first = file.readline()
    if first and not first.startswith("family,radius,"):
        raise ValueError(f"--csv {path} holds something else; choose another file")


def _line(record: dict[str, Any]) -> str:
    def paper(name: str, width: int, form: str) -> str:
        value = record[f"paper_{name}"]
        return ("-" if value is None else "failed" if value == np.inf else f"{value:{form}}").rjust(
            width
        )

    return (
        "{status:<9} {sweeps:6d} {multiplier_updates:6d} {seconds:8.4f} {objective:10.3e} "
        "{stationarity:7.1e} {feasibility:7.1e} |        ".format(**record)
        + f"{paper('sweeps', 6, '.0f')} {paper('multiplier_updates', 5, '.0f')} "
        f"{paper('seconds', 7, '.2f')} {paper('objective', 10, '.3e')}"
    )


def _summary(records: list[dict[str, Any]]) -> str:
    solved, count = sum(r["status"] == "CONVERGED" for r in records), len(records)
    lines = [
        f"solved {solved} of {count} ({solved / count:.1%}) in "
        f"{records[0]['seconds'] * count:.1f} s, compilation included",
        f"    {'quantile':<19}" + "".join(f"{q:>11}" for q in ("min", "10%", "50%", "90%", "max")),
    ]
    for name in ("sweeps", "multiplier_updates", "objective", "stationarity", "feasibility"):
        values = np.quantile([r[name] for r in records], [0, 0.1, 0.5, 0.9, 1])
        lines.append(f"    {name:<19}" + "".join(f"{value:11.4g}" for value in values))
    return "\n".join(lines)


def main(argv: list[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(argv)
    table = rows(options.family)
    try:
        numbers = _row_numbers(options.rows, len(table))
        if options.csv:
            _check_csv(options.csv)
    except (ValueError, OSError) as error:
        parser.error(str(error))
    if options.list:
        print("\n".join(f"{number:3d} {table[number - 1]}" for number in numbers))
        return
    if not options.batch:
        print(_HEADER, flush=True)
    jobs = [(number, method) for number in numbers for method in options.methods]
    settings = options.seed, options.tol, options.max_iter
    for done, (number, method) in enumerate(jobs):
        row = table[number - 1]
        if sys.stderr.isatty():
            print(
                f"[{done + 1}/{len(jobs)}] {row} {method} ...",
                end="\r",
                file=sys.stderr,
                flush=True,
            )
        if options.batch:
            records = run_batch(row, method, options.batch, *settings)
        else:
            records = [run_row(row, method, *settings)]
        if options.csv:
            append_csv(options.csv, records)
        result = _summary(records) if options.batch else _line(records[0])
        print(f"{number:3d} {row!s:<23} {method:<13} {result}", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    # Every finished row is already written, so Ctrl-C need not wait for compiled code.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    main()
