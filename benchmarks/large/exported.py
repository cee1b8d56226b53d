"""Grids and trajectories through `jax.export`, so with no host callback, beside Ipopt."""

import argparse
from pathlib import Path

from benchmarks.common import geomean, print_header, print_machine, print_row
from benchmarks.peers.duel import COLUMNS, duel
from problems import cartpole, cops
from problems.matpower import read_case
from problems.power_flow import power_flow

_MOST_BUSES, _VARIABLES = 600, 3000
_AS_GOOD = 1e-6  # of Ipopt's objective
_TRAJECTORIES = "rocket", "robot", "steering", "catalyst"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of MATPOWER files")
    parser.add_argument("--only", nargs="+", default=[""], metavar="PART_OF_NAME")
    options = parser.parse_args()
    cases = {path.stem: read_case(path) for path in sorted(options.folder.glob("*.m"))}
    models = {
        name: power_flow(case) for name, case in cases.items() if len(case.bus) <= _MOST_BUSES
    }
    models["cart-pole"] = cartpole.swing_up(_VARIABLES // 5)
    models |= {name: cops.MODELS[name](_VARIABLES) for name in _TRAJECTORIES}
    print_machine()
    print_header("model", *COLUMNS)
    ratios, good = [], 0
    for name, model in models.items():
        if any(part in name for part in options.only):
            result = duel(model, exported=True)
            print_row(name.removeprefix("pglib_opf_"), *result.cells())
            excess = result.objective - result.peer_objective
            good += result.success and excess <= _AS_GOOD * abs(result.peer_objective)
            ratios.append(result.ratio)
    print(f"\nCertified, at Ipopt's objective or below: {good} of {len(ratios)}.")
    print(f"Time over Ipopt's, in the geometric mean: {geomean(ratios):.2f}.")


if __name__ == "__main__":
    main()
