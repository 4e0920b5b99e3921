from concurrent.futures import Future

import pytest
from small_models import training

import bayes_dcdp as dc


class Busy:
    """An executor that never gets to its work, during which the user presses Ctrl-C."""

    def __init__(self):
        self.futures = []

    def submit(self, *_):
        self.futures.append(future := Future())
        future.result = self.interrupt
        return future

    def interrupt(self):
        raise KeyboardInterrupt


@pytest.mark.parametrize("work", ["sample", "mle", "calibrate", "counterfactual"])
def test_ctrl_c_withdraws_queued_work(work, data, fit):
    executor = Busy()
    with pytest.raises(KeyboardInterrupt):
        if work == "counterfactual":
            fit.counterfactual({"money": 0}, executor=executor)
        else:
            getattr(dc, work)(training(), data[:60], executor=executor)
    assert len(executor.futures) > 1 and all(future.cancelled() for future in executor.futures)
