"""The engineering models of `problems/cops.py` beside Ipopt, with default options."""

import argparse

from benchmarks.common import print_machine
from benchmarks.peers.duel import print_duels
from problems.cops import MODELS

_ALL_PAIRS = {"polygon", "electrons"}  # these have a term for each, so they get a quarter the size


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=list(MODELS), choices=list(MODELS))
    parser.add_argument("--size", type=int, default=200)
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    print_machine()
    sizes = {name: options.size // (4 if name in _ALL_PAIRS else 1) for name in options.only}
    print_duels({name: MODELS[name](size) for name, size in sizes.items()}, options.float32)


if __name__ == "__main__":
    main()
