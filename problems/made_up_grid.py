"""A made-up power grid of any size: towns on a map, joined as sparsely as real ones are."""

import numpy as np
from scipy import sparse, spatial
from scipy.sparse.csgraph import minimum_spanning_tree

from problems import matpower as m

_LINES, _GENERATORS = 1.45, 0.25  # for each bus
_RESERVE = 1.8  # capacity over the load
_LOAD, _RATE = 20.0, 130.0  # MW: of a usual bus, and the most that a line carries


def made_up_grid(buses: int, rng: np.random.Generator) -> tuple[m.Case, np.ndarray]:
    """And each bus's place. Power is cheaper in the west."""
    side = int(np.ceil(buses**0.5))
    places = np.stack(np.divmod(np.arange(buses), side), 1) + rng.uniform(-0.35, 0.35, (buses, 2))
    ends, lengths = _lines(places, rng)

    bus = np.zeros((buses, m.VMIN + 1))
    bus[:, m.BUS], bus[:, m.BUS_TYPE], bus[0, m.BUS_TYPE] = np.arange(buses), 1, m.REFERENCE
    bus[:, m.PD] = _LOAD * rng.uniform(0.3, 1.7, buses)
    bus[:, m.QD], bus[:, [m.VMIN, m.VMAX]] = 0.25 * bus[:, m.PD], (0.94, 1.06)

    count = round(_GENERATORS * buses)
    sites = (np.arange(count) + rng.uniform(size=count)) * buses // count
    gen, most = np.zeros((count, m.PMIN + 1)), _RESERVE * _LOAD * buses / count
    gen[:, m.GEN_BUS] = sites
    gen[:, [m.QMAX, m.QMIN, m.GEN_STATUS, m.PMAX]] = most / 2, -most / 2, 1, most
    gencost = np.tile([m.POLYNOMIAL, 0, 0, 3, 0.04, 0, 0], (count, 1))
    gencost[:, m.COST + 1] = (
        15 + 20 * places[sites.astype(int), 0] / side + rng.uniform(0, 3, count)
    )

    branch = np.zeros((len(ends), m.STATUS + 1))
    branch[:, [m.FROM, m.TO]], branch[:, [m.RATE, m.STATUS]] = ends, (_RATE, 1)
    branch[:, [m.R, m.X, m.CHARGING]] = np.outer(lengths, [0.004, 0.03, 0.02])
    return m.Case(base=100.0, bus=bus, gen=gen, branch=branch, gencost=gencost), places


def _lines(places: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The shortest tree, and some of the other short links."""
    corners = spatial.Delaunay(places).simplices
    links = np.unique(np.sort(np.r_[corners[:, :2], corners[:, 1:], corners[:, ::2]]), axis=0)
    lengths = np.linalg.norm(places[links[:, 0]] - places[links[:, 1]], axis=1)
    tree = minimum_spanning_tree(sparse.csr_array((lengths, links.T), (len(places),) * 2))
    merit = np.where(np.ravel(tree[*links.T]) > 0, 0, lengths * rng.uniform(1, 2, len(links)))
    kept = np.argsort(merit)[: round(_LINES * len(places))]
    return links[kept], lengths[kept]
