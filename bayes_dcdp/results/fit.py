"""`Fit`: a posterior, and what can be done with it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dcdp.core.base import Model, Problem
from bayes_dcdp.core.parameters import Values, as_values
from bayes_dcdp.core.printing import table_text
from bayes_dcdp.data.arguments import check_count
from bayes_dcdp.errors import Finding, InputError
from bayes_dcdp.inference.posterior import labels
from bayes_dcdp.inference.posterior.posterior import Posterior
from bayes_dcdp.inference.posterior.prior_set import PriorSet
from bayes_dcdp.inference.sampling import convergence
from bayes_dcdp.priors.carried import JointPrior
from bayes_dcdp.results.draws import Draws
from bayes_dcdp.results.replicates import lazy_replicates, simulate_all
from bayes_dcdp.results.result import Result
from bayes_dcdp.results.to_prior import carried_prior
from bayes_dcdp.runtime.settings import entry_point, entry_points


@entry_points
class Fit(Result):
    """What `dc.sample` returns, and `dc.load` for a saved posterior.

    Attributes:
        idata: A plain `DataTree` for ArviZ, with prior draws and a log-likelihood per person.
        record: The data's hash, the options, priors, fixed values, seed, versions and timings.
    """

    def __init__(
        self,
        model: Model | None,
        idata: xr.DataTree,
        record: dict[str, Any],
        problem: Problem | None = None,
    ) -> None:
        super().__init__(model, idata, record, problem)
        self._priors: PriorSet | None = None  # A file holds only their text.
        if model is not None and "observed_data" in idata:
            idata["posterior_predictive"] = lazy_replicates(idata, self._replicates)

    @entry_point
    def _replicates(self) -> np.ndarray:
        column = self.idata["observed_data"]["history"].attrs["column"]
        return simulate_all(self._problem, self._all_values(), column, self.record["seed"])

    @property
    def findings(self) -> list[Finding]:
        """The checks made while sampling; `dc.check` makes more."""
        return [Finding(**finding) for finding in self.record["findings"]]

    @property
    def _verdict(self) -> Finding:
        """The first reason not to take the draws for the posterior's, or else their convergence."""
        findings = self.findings
        return next((finding for finding in findings if finding.disqualifies), findings[0])

    @property
    def converged(self) -> bool:
        """Whether the chains converged, and any approximation that they rest on held."""
        return self._verdict.passed

    def summary(self) -> pd.DataFrame:
        """Each parameter's mean, s.d., central 90% interval, bulk and tail ESS, and R-hat."""
        draws = self.idata["posterior"]
        table = labels.intervals(labels.to_frame(draws)).join(convergence.ess_and_r_hat(draws))
        return table.rename_axis("parameter")

    def _values(self, count: int, group: str = "posterior") -> list[Values]:
        """At most `count` draws, evenly spaced."""
        check_count("draws", count)
        parameters, frame = self._parameters, labels.to_frame(self.idata[group])
        if "first_step" in self.idata and group == "posterior":
            held = self.idata["first_step"]
            frame[held["element"].to_numpy().tolist()] = np.concatenate(held["value"].to_numpy())
        frame = frame[[e for name, p in parameters.items() for e in p.elements(name) if e in frame]]
        rows = frame.iloc[np.linspace(0, len(frame) - 1, min(count, len(frame))).astype(int)]
        return [
            as_values(parameters, self.record["fixed"] | row) for row in rows.to_dict("records")
        ]

    def _all_values(self, group: str = "posterior") -> list[Values]:
        sizes = self.idata[group].sizes
        return self._values(sizes["chain"] * sizes["draw"], group)

    def _likeliest(self) -> dict[str, float]:
        """The draw with the highest likelihood, by element."""
        by_draw = self.idata["log_likelihood"]["history"].sum("person").to_numpy().ravel()
        return dict(labels.to_frame(self.idata["posterior"]).iloc[by_draw.argmax()])

    def _draws(self, count: int) -> Draws:
        return Draws(self._values(count))

    def _typical(self, count: int) -> list[Values]:
        return self._values(count)

    @property
    def _profiled(self) -> list[str]:
        """The time preferences whose profile likelihood was stored while sampling."""
        return list(map(str, self.idata["profile"].coords)) if "profile" in self.idata else []

    def _predictive_dataset(self) -> xr.DataTree:
        return self.idata["predictive_check"]

    def _as_prior(self, names: str | Sequence[str] | None) -> JointPrior:
        draws = labels.to_frame(self.idata["posterior"])
        return carried_prior(draws, self.record, names, self._posterior)

    def _posterior(self) -> Posterior:
        return Posterior(self._problem, self._priors or self._recorded_priors())

    def _recorded_priors(self) -> PriorSet:
        """Those that the draws had, even if a default has changed since they were saved."""
        recorded, fixed = self.record["priors"], self.record["fixed"]
        stated = {name: recorded[name] for name in self.record["given_priors"]}
        current = PriorSet(self._problem, stated, fixed).describe()
        stated |= {name: text for name, text in recorded.items() if text != current.get(name)}
        return PriorSet(self._problem, stated, fixed)

    def __repr__(self) -> str:
        lines = [f"Posterior of {self.record['model']}", table_text(self.summary())]
        return "\n".join([*lines, *map(str, self.findings), *self.record["notes"]])


def require_fit(fit: object, function: str, instead: str = "") -> None:
    """Refuse anything but a posterior; `instead` says what serves a classical estimate."""
    if not isinstance(fit, Fit):
        message = f"{function} takes a posterior: what dc.sample or dc.load returns. {instead}"
        raise InputError(message.strip())
