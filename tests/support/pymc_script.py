"""A user's script: lambdas at top level, PyTensor's Numba backend, and PyMC's own sampler."""

import sys
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import bayes_dcdp as dc

MACHINE_TRUTH = {"cost": 1.5, "discount": 0.9}


def machine(wear):
    return dc.DynamicModel(
        periods=range(5),
        states={
            "worn": dc.State(
                [0, 1], start=0, next=lambda x: np.maximum(x.worn * x.chose("keep"), x.breaks)
            )
        },
        shocks={"breaks": dc.Shock([0, 1], lambda x, p: [1 - wear, wear])},
        utility={"keep": lambda x, p: -2.0 * x.worn, "repair": lambda x, p: -p.cost},
        parameters={"cost": "Normal(0, 3)"},
        fit_transitions=False,
    )


def compiled_loglik(wear, data):
    """By Numba, and checked against the interpreted value."""
    cost = pt.dscalar()
    logp = machine(wear).logp(MACHINE_TRUTH | {"cost": cost}, data)
    found = pytensor.function([cost], logp, mode="NUMBA")(MACHINE_TRUTH["cost"])
    np.testing.assert_allclose(found, machine(wear).loglik(MACHINE_TRUTH, data))
    return found


if __name__ == "__main__":
    warnings.filterwarnings("error", ".*object mode.*")
    truth = MACHINE_TRUTH
    data = machine(0.4).simulate(truth, n=300, seed=0)
    found = []
    for wear in map(float, sys.argv[1:3]):
        found.append(compiled_loglik(wear, data))
        print("agrees")
    assert not np.allclose(*found)
    if "sample" in sys.argv:
        with pm.Model():
            pm.Potential(
                "choices", machine(0.4).logp(truth | {"cost": pm.Normal("cost", 0, 3)}, data).sum()
            )
            draws = pm.sample(
                200, tune=200, chains=2, cores=2, mp_ctx="spawn", nuts_sampler="pymc",
                random_seed=1, progressbar=False, compute_convergence_checks=False,
            )["posterior"]["cost"]  # fmt: skip
        estimate = dc.mle(machine(0.4), data, fixed={"discount": 0.9}).table.loc["cost"]
        assert abs(draws.mean() - estimate["mle"]) < 0.5 * estimate["mle_se"]
        print("agrees")
