"""Rust's group 4 by `econirl`'s NFXP and by us, in CPU seconds, in one run.

Both sides run once before they are timed, so that imports and compilation count for neither.
"""

import gc
import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any

from common import real
from econirl.datasets.rust_bus import rust_bus_reward_spec
from econirl.estimators import NFXP

import bayes_dcdp as dc


def warm(function: Callable[[], Any], repeats: int = 1) -> tuple[Any, float, float]:
    """The result, the CPU seconds of the first call, and the median of those that follow."""
    times = []
    for _ in range(1 + repeats):
        gc.collect()  # So that neither side pays for the other's garbage.
        began = time.process_time()
        result = function()
        times.append(time.process_time() - began)
    return result, times[0], statistics.median(times[1:])


def main() -> None:
    warnings.simplefilter("ignore")
    buses, model = real("rust_buses.csv").query("group == 4").dropna(), dc.models.Replacement()
    fixed = {"discount": 0.9999}

    def nfxp() -> Any:
        peer = NFXP(
            n_states=90, discount=0.9999, utility=rust_bus_reward_spec(90), se_method="asymptotic"
        )
        return peer.fit(buses, state="state", action="replace", id="id")

    peer, first, theirs = warm(nfxp)
    print(
        f"econirl NFXP: {theirs:.2f} CPU s ({first:.2f} the first time)",
        peer.params_,
        peer.log_likelihood_,
    )
    estimate, first, ours = warm(lambda: dc.mle(model, buses, fixed=fixed), 5)
    assert abs(peer.log_likelihood_ - estimate.loglik_parts["choices"]) < 0.05
    print(
        f"dc.mle, 4 starts: {ours:.2f} ({first:.2f}), 1/{theirs / ours:.0f} of it",
        estimate.loglik_parts,
    )
    _, first, ours = warm(lambda: dc.mle(model, buses, fixed=fixed, starts=1), 5)
    print(f"dc.mle, 1 start: {ours:.2f} ({first:.2f}), 1/{theirs / ours:.0f} of it")
    fit, first, ours = warm(
        lambda: dc.sample(
            model, buses, fixed=fixed, chains=2, tune=100, draws=750, seed=1, progress=False
        )
    )
    print(
        f"dc.sample: {ours:.2f} ({first:.2f}), {ours / theirs:.2f} of it. {fit.findings[0].verdict}"
    )
