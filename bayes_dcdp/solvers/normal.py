"""Normal distribution functions in lanes, of one variable and of two.

    Φ2(h, k; ρ) = Φ(h) Φ(k) + (1/2π) ∫₀^{asin ρ} exp((2hk sin t − h² − k²) / (2 cos² t)) dt

The integral is taken by Gauss–Legendre quadrature.
"""

import math

import numpy as np
from scipy.special import erfcx

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Kernel, helper, inlined
from bayes_dcdp.solvers.lanes import WIDTH, Lanes, load, store

_PIVOT = 4.0
_DENSITY = 1 / math.sqrt(2 * math.pi)
# With ρ < 0 the two terms cancel in the tails; below this share of the first, the rest is noise.
_FLOOR = 1e-10


def _scaled_mills_ratio(u: np.ndarray) -> np.ndarray:
    """(x + 4) Φ(−x) / φ(x), which is smooth in u = (x − 4) / (x + 4) for all x ≥ 0."""
    x = _PIVOT * (1 + u) / (1 - u)
    return (x + _PIVOT) * math.sqrt(math.pi / 2) * erfcx(x / math.sqrt(2))


_series = lanes.polynomial(
    np.polynomial.chebyshev.cheb2poly(
        np.polynomial.chebyshev.chebinterpolate(_scaled_mills_ratio, 17)
    ).tolist()
)


@inlined
def cdf_and_density(x: Lanes) -> tuple[Lanes, Lanes]:
    """Φ(x), to a relative 1e-11 even in the lower tail, and φ(x)."""
    size = lanes.maximum(x, 0.0 - x)
    inverse = 1.0 / (size + _PIVOT)
    density = _DENSITY * lanes.exp(-0.5 * x * x)
    tail = density * inverse * _series((size - _PIVOT) * inverse)
    return lanes.where_negative(x, tail, 1.0 - tail), density


def legendre(count: int) -> np.ndarray:
    """[count, 2]: nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return np.column_stack([(nodes + 1) / 2, weights / 2])


@helper
def arc_rule(correlation: float, rule: Floats2) -> Floats2:
    """For each node: the factors of hk and of h² + k² in the exponent, and the weight."""
    out, arc = np.empty((len(rule), 3)), np.arcsin(correlation)
    for i in range(len(rule)):
        sine = np.sin(arc * rule[i, 0])
        out[i, 0], out[i, 1] = sine / (1 - sine**2), -0.5 / (1 - sine**2)
        out[i, 2] = arc * rule[i, 1] / (2 * np.pi)
    return out


@inlined
def arc_integral(h: Lanes, k: Lanes, arc: Floats2) -> Lanes:
    product, squares, total = h * k, h * h + k * k, lanes.splat(0.0)
    for i in range(len(arc)):
        total += arc[i, 2] * lanes.exp(arc[i, 0] * product + arc[i, 1] * squares)
    return total


@Kernel
def bivariate_cdf(
    h: Floats1, k: Floats1, correlation: Floats1, rule: Floats2
) -> tuple[Floats1, Floats2]:
    """Φ2, kept positive, and its partials [3, n] in h, k and ρ. n is a multiple of eight."""
    rho, vectors = correlation[0], len(h) // WIDTH
    arc, inverse = arc_rule(rho, rule), 1 / np.sqrt(1 - rho**2)
    out, partials = np.empty(len(h)), np.empty((3, len(h)))
    for i in range(vectors):
        x, y = load(h, i), load(k, i)
        (below_x, at_x), (below_y, at_y) = cdf_and_density(x), cdf_and_density(y)
        y_given_x, corner = cdf_and_density((y - rho * x) * inverse)
        x_given_y, _ = cdf_and_density((x - rho * y) * inverse)
        apart = below_x * below_y
        value = apart + arc_integral(x, y, arc)
        spare = value - _FLOOR * apart
        store(out, i, lanes.maximum(value, _FLOOR * apart) + 1e-300)
        store(partials, i, at_x * lanes.where_negative(spare, _FLOOR * below_y, y_given_x))
        store(
            partials, vectors + i, at_y * lanes.where_negative(spare, _FLOOR * below_x, x_given_y)
        )
        store(partials, 2 * vectors + i, lanes.where_negative(spare, 0.0, at_x * corner * inverse))
    return out, partials


@Kernel
def pull_back_bivariate(
    h: Floats1,
    k: Floats1,
    correlation: Floats1,
    rule: Floats2,
    out: Floats1,
    partials: Floats2,
    cotangent: Floats1,
) -> tuple[Floats1, Floats1, Floats1]:
    h_bar, k_bar, through = np.empty(len(h)), np.empty(len(h)), 0.0
    for i in range(len(h)):
        h_bar[i], k_bar[i] = cotangent[i] * partials[0, i], cotangent[i] * partials[1, i]
        through += cotangent[i] * partials[2, i]
    return h_bar, k_bar, np.full(1, through)
