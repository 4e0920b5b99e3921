"""Processor time of a small whole fit, by what runs the graph around the kernels.

    python inference/linkers.py [WAY ...]

Each way fits 37 simulated buses with the default sampler on one core. The first fit is not timed,
since it loads the kernels. Name `numba` twice to see it with PyTensor's cache filled.
"""

import os
import sys
import time
from contextlib import nullcontext
from unittest.mock import patch

import pytensor

import bayes_dcdp as dc
from bayes_dcdp.ops import evaluate


def by_numba(inputs, outputs):
    return pytensor.function(inputs, outputs, "NUMBA", on_unused_input="ignore")


WAYS = {
    "ours": nullcontext(),
    "unfused": patch.object(evaluate, "fused", lambda results: results),
    "python": patch.object(evaluate, "can_trace", lambda outputs: False),
    "numba": patch.object(evaluate, "_traced", by_numba),
}

if __name__ == "__main__":
    os.environ["BAYES_DCDP_CORES"] = "1"
    model = dc.models.Replacement()
    buses = model.simulate(model.published(), n=37, seed=1)
    dc.sample(model, buses, draws=10, tune=10, chains=1, seed=1, progress=False)
    for way in sys.argv[1:] or WAYS:
        began = time.process_time()
        with WAYS[way]:
            fit = dc.sample(model, buses, seed=1, progress=False)
        seconds = time.process_time() - began
        print(f"{way}: {seconds:.1f} s for {fit.record['gradients']:,} gradients", flush=True)
