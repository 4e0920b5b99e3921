"""`work_marriage` as one would write it in JAX: `lax.scan`, `vmap` and automatic differentiation."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import logsumexp, ndtr

from bayes_dcdp.models.work_marriage.terms import CENTRES, Regressors

jax.config.update("jax_enable_x64", True)
EQUATIONS = ["married_utility", "work_utility", "married_work_utility"]
LAST_AGE = 44


def _states(data: pd.DataFrame) -> pd.DataFrame:
    """Each row's state, from the woman's earlier choices."""
    before = data.groupby("id")[["work", "married"]].shift(fill_value=0)
    spell = (before["married"] == 0).cumsum()
    return data.assign(
        experience=before["work"].groupby(data["id"]).cumsum(),
        duration=before["married"].groupby(spell).cumsum(),
        worked=before["work"],
        choice=2 * data["work"] + data["married"],
    )


def make_loglik(data: pd.DataFrame, birth: np.ndarray):
    rows = _states(data.sort_values(["id", "age"]))
    group, groups = pd.factorize(pd.MultiIndex.from_frame(rows[["education", "nonwhite", "south"]]))
    ages = np.arange(rows["age"].min(), LAST_AGE + 1)
    size = len(ages)
    experience, duration, worked, child = np.ogrid[:size, :size, :2, :2]
    further = np.minimum(np.arange(size) + 1, size - 1)

    def index(params, name, terms):
        labels = Regressors(regional_wage=False).of(name)
        return sum(
            params[name][i] * (terms[label] - CENTRES.get(label, 0))
            for i, label in enumerate(labels)
        )

    def year(params, ahead, age, woman):
        """V and the log choice probabilities, over [experience, duration, worked, child]."""
        education, nonwhite, south = woman
        terms = {
            "baseline": 1, "education": education, "age": age, "nonwhite": nonwhite, "south": south,
            "child": child, "experience": experience, "experience_squared": experience**2 / 100,
            "worked_last_year": worked, "married_last_year": duration > 0, "marriage_duration": duration,
            "potential_experience_squared": (age - education) ** 2,
        }  # fmt: skip
        values = []
        for choice in range(4):
            works, married = divmod(choice, 2)
            later = ahead[:, :, works][further] if works else ahead[:, :, 0]
            later = later[:, further] if married else later[:, :1]
            traits = [1, education, age + 1, (age + 1) ** 2 / 100, nonwhite, south, married]
            chance = ndtr(sum(b * x for b, x in zip(birth, traits)))
            expected = (later + chance * (later[..., 1:] - later))[:, :, None]
            utility = index(params, EQUATIONS[choice - 1], terms) if choice else 0
            values.append(jnp.broadcast_to(utility + params["discount"] * expected, ahead.shape))
        values = jnp.stack(values)
        offer = jnp.where(duration > 0, 1, ndtr(index(params, "offer", terms)))
        every, single = logsumexp(values, axis=0), jnp.logaddexp(values[0], values[2])
        return offer * every + (1 - offer) * single, (values, every, single, offer[0, :, 0, 0])

    # Each age's rows, padded to one length, so that the scan keeps only what the data need.
    by_age = [np.flatnonzero(rows["age"] == age) for age in ages]
    longest = max(map(len, by_age))
    cells = np.column_stack(
        [group, rows[["choice", "experience", "duration", "worked", "child"]]]
    ).astype(int)
    padded = np.array([np.pad(cells[at], ((0, longest - len(at)), (0, 0))) for at in by_age])
    counted = np.arange(longest) < np.array(list(map(len, by_age)))[:, None]
    women = np.array(groups.tolist(), float)

    def loglik(params):
        def step(ahead, item):
            age, (g, choice, *state), weight = item[0], item[1].T, item[2]
            value, (values, every, single, offer) = jax.vmap(year, (None, 0, None, 0))(
                params, ahead, age, women
            )
            chosen, offer = values[g, choice, *state], offer[g, state[1]]
            alone = jnp.exp(jnp.minimum(chosen - single[g, *state], 0)) * (choice % 2 == 0)
            chance = offer * jnp.exp(chosen - every[g, *state]) + (1 - offer) * alone
            return value, weight @ jnp.log(chance)

        last = jnp.zeros((len(women), size, size, 2, 2))
        return jax.lax.scan(step, last, (ages, padded, counted), reverse=True)[1].sum()

    return loglik
