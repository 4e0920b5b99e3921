"""The size of the likelihood-ratio test of `present_bias = 1`, by a plain calculation.

The design is that of `rejection_rates.py boundary`. Counts by period, fee and skill are sufficient in
it, so that many samples can be estimated at once by Fisher scoring.
"""

import numpy as np
import pandas as pd
from rejection_rates import LEVELS, training
from scipy import stats
from scipy.special import expit

PERIODS, FEES, SKILLS, PEOPLE = 5, 3, 6, 300
TRUTH = {"taste": -0.5, "cost": 0.5, "present_bias": 1.0, "discount": 0.9, "effect": 0.0}
MODEL = training(agent="sophisticated")


def probability_of_training(values: np.ndarray) -> np.ndarray:
    """[samples, periods × fees × skills], given each sample's taste, cost and present bias."""
    taste, cost, bias = values.T[..., None, None]
    skill, fee, discount = np.arange(SKILLS), np.arange(FEES)[:, None], TRUTH["discount"]
    value, periods = np.zeros((len(values), FEES, SKILLS)), []
    for _ in range(PERIODS):
        trained = value[..., np.minimum(skill + 1, SKILLS - 1)]
        work = 0.5 * skill + bias * discount * value
        train = 0.5 * skill + taste - cost * fee + bias * discount * trained
        probability = expit(train - work)
        ahead = probability * trained + (1 - probability) * value
        value = np.logaddexp(work, train) + (1 - bias) * discount * ahead
        periods.insert(0, probability)
    return np.stack(periods, axis=1).reshape(len(values), -1)


def maximise(trains: np.ndarray, seen: np.ndarray, free: int) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's present bias and log-likelihood, with the first `free` parameters free."""
    values = np.tile([0.0, 0.0, 1.0], (len(seen), 1))
    for _ in range(20):
        probability = probability_of_training(values)
        stepped = [probability_of_training(values + step) for step in 1e-6 * np.eye(3)[:free]]
        jacobian = (np.stack(stepped, axis=-1) - probability[..., None]) / 1e-6
        precision = 1 / (probability * (1 - probability))
        information = np.einsum("nc,nci,ncj->nij", seen * precision, jacobian, jacobian)
        score = np.einsum("nc,nci->ni", (trains - seen * probability) * precision, jacobian)
        values[:, :free] += np.linalg.solve(information, score[..., None])[..., 0]
    loglik = stats.binom.logpmf(trains, seen, probability_of_training(values))
    return values[:, 2], loglik.sum(axis=1)


def simulated(samples: int, seed: int) -> pd.DataFrame:
    people = pd.DataFrame({"fee": np.arange(samples * PEOPLE) % FEES, "subsidy": 0})
    return MODEL.simulate(TRUTH, people=people, seed=seed)


def report(rows: pd.DataFrame) -> None:
    """The samples follow each other in the rows."""
    shape = (len(rows) // (PEOPLE * PERIODS), PERIODS, FEES, SKILLS)
    sample = np.arange(len(rows)) // (PEOPLE * PERIODS)
    cell = (sample, *rows[["period", "fee", "skill"]].to_numpy(int).T)
    seen, trains = np.zeros((2, *shape))
    np.add.at(seen, cell, 1)
    np.add.at(trains, cell, rows["choice"] == "train")
    counts = trains.reshape(shape[0], -1), seen.reshape(shape[0], -1)
    (bias, free), (_, held) = maximise(*counts, free=3), maximise(*counts, free=2)
    p_value = np.where(bias < 1, stats.chi2.sf(2 * (free - held), 1) / 2, 1)
    print(shape[0], "samples:", {level: float((p_value <= level).mean()) for level in LEVELS})


if __name__ == "__main__":
    report(pd.concat(simulated(1, seed) for seed in range(100)))
    report(simulated(1300, seed=1000))
