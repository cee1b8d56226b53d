"""Problems that people choose ADMM for: min f(x) + h(x) + phi(K x - b).

Each generator returns the data, and a function from those to a `Split`. So the data can be the
argument of a compiled solve.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import spatial

import jaxadmm
from jaxadmm import prox


class Split(NamedTuple):
    f: Callable[[Array], Array] | None
    h: Any
    phi: Any
    K: Callable[[Array], Array]
    x0: Array
    b: Any = 0.0

    def k(self, x: Array) -> Array:
        return self.K(x) - self.b

    def objective(self, x: Array) -> Array:
        """Of an x in the domain of h."""
        value = self.phi.value(self.k(x)) + (0 if self.h is None else self.h.value(x))
        return value if self.f is None else value + self.f(x)

    def solve(self, by_hand: bool = False, **options: Any) -> jaxadmm.Solution:
        """With `terms`, or with a second variable z and the rows K x - z = b."""
        if not by_hand:
            return jaxadmm.solve(self.f, self.x0, h=self.h, terms=self.phi.of(self.k), **options)
        f, z0 = self.f, jnp.zeros_like(self.K(self.x0))
        return jaxadmm.solve(
            f and (lambda pair: f(pair[0])),
            (self.x0, z0),
            h=(self.h, self.phi),
            A=lambda pair: self.K(pair[0]) - pair[1],
            b=z0 + self.b,
            **options,
        )


class Family(NamedTuple):
    data: Any
    split: Callable[[Any], Split]


def slopes(image: Array) -> Array:
    """Differences down and across, along a new last axis."""
    down = jnp.diff(image, axis=0, append=image[-1:])
    return jnp.stack([down, jnp.diff(image, axis=1, append=image[:, -1:])], axis=-1)


def picture(side: int, rng: np.random.Generator) -> np.ndarray:
    """Discs and squares on a ramp, with values in [0, 1]."""
    i, j = np.mgrid[:side, :side] / side
    image = 0.1 + 0.2 * i
    for number in range(8):
        (a, b), radius = rng.uniform(0.15, 0.85, 2), rng.uniform(0.05, 0.2)
        distance = (np.hypot if number % 2 else np.maximum)(np.abs(i - a), np.abs(j - b))
        image = np.where(distance < radius, rng.uniform(), image)
    return image


def _misfit(residual: Array) -> Array:
    return jnp.sum(jnp.abs(residual) ** 2 if jnp.iscomplexobj(residual) else residual**2) / 2


def denoising(side: int = 256, seed: int = 0) -> Family:
    """Isotropic total variation, in a box (Rudin, Osher and Fatemi, 1992)."""
    rng = np.random.default_rng(seed)

    def split(noisy: Array) -> Split:
        x0 = jnp.zeros_like(noisy)
        return Split(lambda x: _misfit(x - noisy), prox.Box(0, 1), prox.GroupL2(0.1), slopes, x0)

    return Family(picture(side, rng) + 0.1 * rng.standard_normal((side, side)), split)


def blur(image: Array) -> Array:
    """By a Gaussian with a deviation of one pixel, with the image repeated around it."""
    down, across = np.fft.fftfreq(image.shape[0])[:, None], np.fft.rfftfreq(image.shape[1])
    response = np.exp(-2 * np.pi**2 * (down**2 + across**2)).astype(image.dtype)
    return jnp.fft.irfft2(response * jnp.fft.rfft2(image), image.shape)


def deblurring(side: int = 256, seed: int = 0) -> Family:
    rng = np.random.default_rng(seed)

    def split(seen: Array) -> Split:
        tv, x0 = prox.GroupL2(0.01), jnp.zeros_like(seen)
        return Split(lambda x: _misfit(blur(x) - seen), prox.Box(0, 1), tv, slopes, x0)

    blurred = np.asarray(blur(jnp.asarray(picture(side, rng))))
    return Family(blurred + 0.02 * rng.standard_normal((side, side)), split)


def inpainting(side: int = 256, seed: int = 0) -> Family:
    """The image of least total variation that has a third of the pixels as given."""
    rng = np.random.default_rng(seed)
    image, known = picture(side, rng), rng.uniform(size=(side, side)) < 1 / 3

    def split(bounds: tuple[Array, Array]) -> Split:
        return Split(None, prox.Box(*bounds), prox.GroupL2(), slopes, jnp.zeros_like(bounds[0]))

    return Family((np.where(known, image, 0), np.where(known, image, 1)), split)


def robust_pca(side: int = 100, seed: int = 0) -> Family:
    """A matrix of low rank, with 5% of its entries spoilt (Candès, Li, Ma and Wright, 2011)."""
    rng, rank = np.random.default_rng(seed), max(side // 20, 1)
    clean = rng.standard_normal((side, rank)) @ rng.standard_normal((rank, side))
    spoilt = (rng.uniform(size=clean.shape) < 0.05) * rng.uniform(-10, 10, clean.shape)

    def split(matrix: Array) -> Split:
        sparse, x0 = prox.L1(side**-0.5), jnp.zeros_like(matrix)
        return Split(None, prox.NuclearNorm(), sparse, lambda x: x, x0, matrix)

    return Family(clean + spoilt, split)


def quantile_regression(samples: int = 8000, seed: int = 0) -> Family:
    """With one feature for each hundred samples, and heavy tails."""
    rng, features = np.random.default_rng(seed), max(samples // 100, 2)
    design = np.c_[np.ones(samples), rng.standard_normal((samples, features - 1))]
    response = design @ rng.standard_normal(features) + rng.standard_t(3, samples)

    def split(data: tuple[Array, Array]) -> Split:
        X, y = data
        return Split(None, None, prox.Pinball(0.3), lambda w: X @ w, jnp.zeros_like(X[0]), y)

    return Family((design, response), split)


def graph_fusion(nodes: int = 20_000, seed: int = 0) -> Family:
    """A signal on random points of a square, each joined to its four nearest neighbours."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(size=(nodes, 2))
    near = spatial.KDTree(points).query(points, 5)[1]
    pairs = np.c_[np.repeat(near[:, 0], 4), near[:, 1:].ravel()]
    tails, heads = np.unique(np.sort(pairs), axis=0).T.astype(np.int32)
    signal = picture(100, rng)[tuple((100 * points).astype(int).T)]

    def split(noisy: Array) -> Split:
        fused, x0 = prox.L1(0.1), jnp.zeros_like(noisy)
        return Split(lambda x: _misfit(x - noisy), None, fused, lambda x: x[tails] - x[heads], x0)

    return Family(signal + 0.2 * rng.standard_normal(nodes), split)


def mri(side: int = 128, seed: int = 0) -> Family:
    """A complex image, from its low frequencies and a third of the rest."""
    rng = np.random.default_rng(seed)
    image = picture(side, rng) * np.exp(1j * np.linspace(0, 1, side))
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2))
    mask = ((frequency < 0.06) | (rng.uniform(size=image.shape) < 1 / 3)).astype(float)
    noise = rng.standard_normal((side, side, 2)) @ [0.02, 0.02j]

    def split(data: tuple[Array, Array]) -> Split:
        mask, seen = data

        def f(x: Array) -> Array:
            return _misfit(mask * jnp.fft.fft2(x, norm="ortho") - seen)

        return Split(f, None, prox.GroupL2(0.02), slopes, jnp.zeros_like(seen))

    return Family((mask, mask * (np.fft.fft2(image, norm="ortho") + noise)), split)


def trend_filter(points: int = 20_000, seed: int = 0) -> Family:
    """A piecewise linear fit (Kim, Koh, Boyd and Gorinevsky, 2009)."""
    rng = np.random.default_rng(seed)
    trend = np.interp(np.arange(points), np.linspace(0, points, 12), rng.standard_normal(12))

    def split(noisy: Array) -> Split:
        kinks, x0 = prox.L1(points / 20), jnp.zeros_like(noisy)
        return Split(lambda x: _misfit(x - noisy), None, kinks, lambda x: jnp.diff(x, 2), x0)

    return Family(trend + 0.2 * rng.standard_normal(points), split)


def cone_program(cones: int = 100, width: int = 10, seed: int = 0) -> Family:
    """A linear objective on dense second-order cones. It and its dual have an interior."""
    rng, size = np.random.default_rng(seed), cones * width // 4
    inside = rng.standard_normal((2, cones, width))
    inside[..., 0] = np.linalg.norm(inside[..., 1:], axis=-1) + rng.uniform(size=(2, cones))
    G = rng.standard_normal((cones, width, size))

    def split(data: tuple[Array, Array, Array]) -> Split:
        G, b, c = data
        cone = prox.SecondOrderCone()
        return Split(lambda x: c @ x, None, cone, lambda x: G @ x, jnp.zeros_like(c), b)

    return Family((G, G @ rng.standard_normal(size) - inside[0], np.tensordot(inside[1], G)), split)


LARGE: dict[str, Callable[..., Family]] = {
    "denoising": denoising,
    "deblurring": deblurring,
    "inpainting": inpainting,
    "robust PCA": robust_pca,
    "quantile regression": quantile_regression,
    "graph fusion": graph_fusion,
    "MRI": mri,
}


def on_device(family: Family) -> Any:
    """Its data, in JAX's default precision."""
    return jax.tree.map(jnp.asarray, family.data)
