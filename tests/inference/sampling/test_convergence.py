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
