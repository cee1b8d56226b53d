"""Grids and trajectories through `jax.export`, so with no host callback, beside Ipopt."""

import argparse
from pathlib import Path

from benchmarks.common import print_machine
from benchmarks.peers.duel import print_duels
from problems import cartpole, cops
from problems.matpower import read_case
from problems.power_flow import power_flow

_MOST_BUSES, _VARIABLES = 600, 3000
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
    wanted = (name for name in models if any(part in name for part in options.only))
    print_duels({name.removeprefix("pglib_opf_"): models[name] for name in wanted}, exported=True)


if __name__ == "__main__":
    main()
