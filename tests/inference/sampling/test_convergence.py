import numpy as np
import xarray as xr

from bayes_dcdp.inference.sampling import convergence


def test_stuck_chains_and_divergences_are_reported(fit):
    draws, diverging = (
        fit.idata["posterior"].to_dataset().copy(deep=True),
        fit.idata["sample_stats"].to_dataset(),
    )
    assert (
        "part of the posterior"
        in convergence.convergence(
            draws, diverging.assign(diverging=~diverging["diverging"])
        ).remedy
    )
    for name in draws:
        draws[name][1] = draws[name][1, 0].item()
    finding = convergence.convergence(draws, diverging)
    assert not finding.passed and "Chain(s) 1 barely moved" in finding.remedy


def test_a_tail_that_is_visited_in_long_runs_calls_for_more_draws():
    values = np.random.default_rng(0).standard_normal((8, 1000))
    for half_chain in values:
        lowest = np.argsort(half_chain)[:50]
        half_chain[:] = np.insert(np.delete(half_chain, lowest), 500, half_chain[lowest])
    draws = xr.Dataset({"taste": (("chain", "draw"), values.reshape(4, -1))})
    stats = xr.Dataset({"diverging": xr.zeros_like(draws["taste"], bool)})
    row = convergence.ess_and_r_hat(draws).loc["taste"]
    assert row["ess_tail"] < 400 < row["ess_bulk"] and row["r_hat"] < 1.01
    assert convergence.needs_more_draws(draws, stats)
