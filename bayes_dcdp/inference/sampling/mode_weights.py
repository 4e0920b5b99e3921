"""Putting the draws from separate modes together, in proportion to their masses.

Every mode's chains run in standard coordinates, where the modes lie on top of one another. Bridge
sampling between them (Meng and Wong, 1996) therefore gives the ratios of their masses.
"""

import numpy as np
from scipy import optimize, special

from bayes_dcdp.core.printing import percent
from bayes_dcdp.errors import Finding
from bayes_dcdp.inference.sampling.chain import STATISTICS, Draws
from bayes_dcdp.inference.sampling.chain_set import ChainSet
from bayes_dcdp.runtime.parallel import run_all

FEWEST, MOST_BRIDGED, MAX_ERROR = 100, 250, 0.05


def bridge(first: np.ndarray, second: np.ndarray) -> float:
    """log Z₂/Z₁, from log(density₂/density₁) at draws of each."""
    offset = np.log(second.size / first.size)

    def balance(log_ratio: float) -> float:
        forth, back = (
            special.log_expit(sign * (ratios + offset - log_ratio))
            for sign, ratios in [(1, first), (-1, second)]
        )
        return float(special.logsumexp(forth) - special.logsumexp(back))

    return optimize.brentq(balance, -1e4, 1e4)


def _log_ratios(main: ChainSet, minor: ChainSet, standard: np.ndarray) -> np.ndarray:
    """[chains, draws]."""
    function = main.target.function(
        lambda z: [minor.target.log_density(z) - main.target.log_density(z)]
    )
    some = standard[:, :: -(-standard.shape[1] // MOST_BRIDGED)]
    found = np.array(run_all(lambda z: function(z)[0], np.concatenate(some)))
    return np.clip(np.nan_to_num(found), -1e3, 1e3).reshape(some.shape[:2])


def _masses(sets: list[ChainSet], length: int) -> tuple[np.ndarray, float]:
    """Each mode's, and the largest standard error by the jackknife over half chains."""
    main, pairs = sets[0].draws(length)["standard"], []
    for minor in sets[1:]:
        sides = (
            _log_ratios(sets[0], minor, z)
            for z in (main, minor.draws(max(length // 5, FEWEST))["standard"])
        )
        pairs.append(
            [side[:, : side.shape[1] // 2 * 2].reshape(2 * len(side), -1) for side in sides]
        )

    def among(kept: np.ndarray) -> np.ndarray:
        return special.softmax([0, *(bridge(first[kept], second[kept]) for first, second in pairs)])

    halves = 2 * len(main)
    without = np.array([among(kept) for kept in ~np.eye(halves, dtype=bool)])
    return among(np.arange(halves)), float(np.sqrt(halves - 1) * without.std(axis=0).max())


def weigh_modes(sets: list[ChainSet], length: int, seed: int) -> tuple[Draws, list[Finding]]:
    """The statistics, `x`, `log_scale` and `mode` of each draw, as [chains, draws, ...]."""
    found = {name: values.copy() for name, values in sets[0].draws(length).items()}
    masses, error = _masses(sets, length) if len(sets) > 1 else (np.ones(1), 0.0)
    modes = np.random.default_rng([seed, 5]).choice(len(sets), found["diverging"].shape, p=masses)
    found |= {
        "mode": modes,
        "x": np.empty(found["standard"].shape),
        "log_scale": np.empty(modes.shape),
    }
    for mode, chains in enumerate(sets):
        here = modes == mode
        if not here.any():
            continue
        available = max(here.sum(axis=1).max(), max(length // 5, FEWEST) if mode else length)
        own = chains.draws(available)
        for chain, places in enumerate(here):
            taken = np.linspace(0, available - 1, places.sum()).round().astype(int)
            for name in ("standard", *STATISTICS):
                found[name][chain, places] = own[name][chain, taken]
        found["x"][here], found["log_scale"][here] = chains.target.place(found["standard"][here])
    return found, [_finding(sets[0], found, masses, error)] if len(sets) > 1 else []


def _finding(main: ChainSet, found: Draws, masses: np.ndarray, error: float) -> Finding:
    verdict = (
        f"The posterior has {len(masses)} separate modes, with "
        f"{', '.join(map(percent, masses))} of its "
        f"mass (standard error {percent(error)}). Each was sampled apart, and the draws mix them."
    )
    first = found["mode"] == 0
    if first.sum() > 1 and not first.all():
        highest, others = found["x"][first], found["x"][~first]
        gaps = np.abs(others.mean(axis=0) - highest.mean(axis=0)) / highest.std(axis=0)
        verdict += f" They differ most in {main.target.posterior.space.names[int(gaps.argmax())]}."
    remedy = "Take more draws, to weigh them better." if error > MAX_ERROR else ""
    return Finding("Other modes", not remedy, verdict, remedy)
