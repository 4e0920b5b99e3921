"""The 1994 `careers` model as one would write it in JAX, with automatic differentiation.

Emax is a plain mean of the maximum over Sobol points, and choice probabilities are by GHK. Only
reachable states are solved, in blocks of one size so that `lax.scan` can run over them.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import ndtr, ndtri
from jax.scipy.stats import norm
from scipy import special, stats

jax.config.update("jax_enable_x64", True)
CHOICES, PERIODS, BLOCK, GHK_POINTS = ["a", "b", "school", "home"], 40, 256, 256


def _successors(t: int, s: int, a: int, b: int, _: int) -> list[tuple[int, ...]]:
    return [
        (t + 1, s, a + 1, b, 0),
        (t + 1, s, a, b + 1, 0),
        (t + 1, s + 1, a, b, 1),
        (t + 1, s, a, b, 0),
    ]


def _states() -> tuple[np.ndarray, np.ndarray]:
    """(period, schooling, years in a, years in b, in school), and the slots that choices lead to."""
    rows, now = [], [(0, 10, 0, 0, 1)]
    for _ in range(PERIODS):
        rows += now + now[-1:] * (-len(now) % BLOCK)
        ahead = itertools.chain.from_iterable(_successors(*state) for state in now)
        now = sorted({state for state in ahead if state[1] <= 20})
    slot = {state: i for i, state in reversed(list(enumerate(rows)))}
    following = [[slot.get(later, len(rows)) for later in _successors(*state)] for state in rows]
    return np.array(rows, float), np.array(following)


def _rewards(p, states, later):
    """Values less the shock or wage, as [4, states], and mean log wages, as [2, states]."""
    _, s, a, b, in_school = states.T
    terms = jnp.stack([s, a, a**2, b, b**2])
    log_wage = [p["a_constant"] + p["a_wage"] @ terms[:3], p["b_constant"] + p["b_wage"] @ terms]
    school = p["school"] - p["college"] * (s >= 12) - p["reentry"] * (1 - in_school)
    now = jnp.stack([0 * s, 0 * s, jnp.where(s < 20, school, -1e12), p["home"] + 0 * s])
    return now + p["discount"] * later.T, jnp.stack(log_wage)


def _covariance(p):
    sd, (work, rest) = jnp.concatenate([p["wage_sd"], p["shock_sd"]]), p["shock_correlation"]
    correlation = jnp.array([[1, work, 0, 0], [work, 1, 0, 0], [0, 0, 1, rest], [0, 0, rest, 1]])
    return correlation * jnp.outer(sd, sd)


def _log_probability(p, j, level, log_wage, wage, uniforms):
    """Of choice j, with its wage where that was seen."""
    order = np.r_[j, np.delete(np.arange(4), j)]
    factor = jnp.linalg.cholesky(_covariance(p)[np.ix_(order, order)])
    z, density = ndtri(uniforms[0]) + jnp.zeros((len(wage), 1)), 0.0
    if j < 2:
        seen, logs = ~np.isnan(wage), np.log(np.nan_to_num(wage, nan=1.0))
        total, residual = factor[0, 0] ** 2 + p["wage_error_sd"][j] ** 2, logs - log_wage[j]
        given = (residual * factor[0, 0] / total)[:, None] + z * p["wage_error_sd"][j] / total**0.5
        z = jnp.where(seen[:, None], given, z)
        density = seen * (norm.logpdf(residual, 0, total**0.5) - logs)
    shock, drawn, product = factor[0, 0] * z, [z], 1.0
    value = level[j, :, None] + (jnp.exp(log_wage[j, :, None] + shock) if j < 2 else shock)
    for i, k in enumerate(order[1:], start=1):
        room = value - level[k, :, None]
        bound = jnp.log(jnp.maximum(room, 1e-9)) - log_wage[k, :, None] if k < 2 else room
        below = ndtr((bound - sum(factor[i, m] * drawn[m] for m in range(i))) / factor[i, i])
        drawn.append(ndtri(uniforms[i] * below + 1e-20))
        product *= below
    return density + jnp.log(product.mean(axis=1))


def make_loglik(data: pd.DataFrame, points: int, recompute: bool):
    """By person. With `recompute`, the backward pass stores no draws and works them out again."""
    states, following = _states()
    normals = [special.ndtri(stats.qmc.Sobol(4, seed=t).random(points)).T for t in range(PERIODS)]
    normals = np.array([draws - draws.mean(axis=1, keepdims=True) for draws in normals])
    uniforms = stats.qmc.Sobol(4, seed=0).random(GHK_POINTS).T
    person, choice = pd.factorize(data["id"])[0], data["choice"].map(CHOICES.index).to_numpy()
    at = np.zeros(len(data), int)
    for row in np.flatnonzero(data["period"] > 1):
        at[row] = following[at[row - 1], choice[row - 1]]
    blocks = (
        np.arange(0, len(states), BLOCK),
        states[::BLOCK, 0].astype(int),
        states.reshape(-1, BLOCK, 5),
        following.reshape(-1, BLOCK, 4),
    )

    def emax(level, log_wage, shocks):
        wages = [jnp.exp(log_wage[j])[:, None] * shocks[j] for j in (0, 1)]
        a, b, school, home = (level[j, :, None] + x for j, x in enumerate([*wages, *shocks[2:]]))
        return jnp.maximum(jnp.maximum(a, b), jnp.maximum(school, home)).mean(axis=1)

    def loglik(p):
        shocks = jnp.linalg.cholesky(_covariance(p)) @ normals
        multipliers = jnp.exp(shocks[:, :2])
        multipliers *= jnp.exp(p["wage_sd"] ** 2 / 2)[:, None] / multipliers.mean(2, keepdims=True)
        shocks = shocks.at[:, :2].set(multipliers)

        def step(values, block):
            first, period, own, ahead = block
            mean = jax.checkpoint(emax) if recompute else emax
            found = mean(*_rewards(p, own, values[ahead]), shocks[period])
            return jax.lax.dynamic_update_slice(values, found, (first,)), None

        values = jax.lax.scan(step, jnp.zeros(len(states) + 1), blocks, reverse=True)[0]
        total = jnp.zeros(person.max() + 1)
        for j in range(4):
            rows = np.flatnonzero(choice == j)
            level, log_wage = _rewards(p, states[at[rows]], values[following[at[rows]]])
            found = _log_probability(p, j, level, log_wage, data["wage"].to_numpy()[rows], uniforms)
            total = total.at[person[rows]].add(found)
        return total

    return loglik
