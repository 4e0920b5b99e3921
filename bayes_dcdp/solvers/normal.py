"""Normal distribution functions in lanes, of one variable and of two.

    Φ2(h, k; ρ) = Φ(h) Φ(k) + (1/2π) ∫₀^{asin ρ} exp((2hk sin t − h² − k²) / (2 cos² t)) dt

The integral is taken by Gauss–Legendre quadrature.
"""

import math

import numpy as np
from scipy.special import erfcx

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Kernel, helper, inlined
from bayes_dcdp.solvers.lanes import WIDTH, Lanes, add_to, load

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


def hermite(count: int) -> np.ndarray:
    """[count, 2]: nodes and weights for a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return np.column_stack([nodes, weights / weights.sum()])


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


@inlined
def _bivariate(x: Lanes, y: Lanes, rho: float, arc: Floats2) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Φ2, kept positive, and its partials in x, y and ρ."""
    inverse = 1 / np.sqrt(1 - rho**2)
    (below_x, at_x), (below_y, at_y) = cdf_and_density(x), cdf_and_density(y)
    y_given_x, corner = cdf_and_density((y - rho * x) * inverse)
    x_given_y, _ = cdf_and_density((x - rho * y) * inverse)
    apart = below_x * below_y
    value = apart + arc_integral(x, y, arc)
    spare = value - _FLOOR * apart
    return (
        lanes.maximum(value, _FLOOR * apart) + 1e-300,
        at_x * lanes.where_negative(spare, _FLOOR * below_y, y_given_x),
        at_y * lanes.where_negative(spare, _FLOOR * below_x, x_given_y),
        lanes.where_negative(spare, 0.0, at_x * corner * inverse),
    )


@Kernel
def mean_bivariate_cdf(
    limits: Floats2, shape: Floats1, hermite: Floats2, rule: Floats2
) -> tuple[Floats1, Floats2]:
    """E Φ2(h0 + h1 w, k0 + k1 w; ρ), with log w ~ N(0, σ²), and its six partials as [6, n].

    `limits` is [4, n], in the order h0, h1, k0, k1, with n a multiple of eight. `shape` is (ρ, σ),
    and `hermite` holds the nodes and weights of a standard normal.
    """
    count, rho = limits.shape[1] // WIDTH, shape[0]
    arc, factors = arc_rule(rho, rule), np.empty(len(hermite))
    for q in range(len(hermite)):
        factors[q] = np.exp(shape[1] * hermite[q, 0])
    out, partials = np.zeros(count * WIDTH), np.zeros((6, count * WIDTH))
    for i in range(count):
        h0, h1 = load(limits, i), load(limits, count + i)
        k0, k1 = load(limits, 2 * count + i), load(limits, 3 * count + i)
        for q in range(len(hermite)):
            w, weight = factors[q], hermite[q, 1]
            value, by_h, by_k, by_rho = _bivariate(h0 + h1 * w, k0 + k1 * w, rho, arc)
            by_sd = (by_h * h1 + by_k * k1) * (w * hermite[q, 0])
            add_to(out, i, weight * value)
            for k, partial in enumerate((by_h, by_h * w, by_k, by_k * w, by_rho, by_sd)):
                add_to(partials, k * count + i, weight * partial)
    return out, partials


@Kernel
def pull_back_bivariate(
    limits: Floats2,
    shape: Floats1,
    hermite: Floats2,
    rule: Floats2,
    out: Floats1,
    partials: Floats2,
    cotangent: Floats1,
) -> tuple[Floats2, Floats1]:
    limits_bar, shape_bar = np.empty(limits.shape), np.zeros(2)
    for i in range(len(cotangent)):
        for k in range(4):
            limits_bar[k, i] = cotangent[i] * partials[k, i]
        for k in range(2):
            shape_bar[k] += cotangent[i] * partials[4 + k, i]
    return limits_bar, shape_bar
