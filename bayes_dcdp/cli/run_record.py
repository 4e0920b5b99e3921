"""What run.json and summary.csv keep of a run beyond its posterior, and reading it back."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_dcdp.errors import warn
from bayes_dcdp.report.csv_text import from_text

if TYPE_CHECKING:
    from bayes_dcdp.results.estimate import Estimate


def estimate_record(estimate: "Estimate") -> dict[str, Any]:
    return {
        "loglik": estimate.loglik,
        "loglik_parts": estimate.loglik_parts,
        "local_maxima": estimate.maxima["loglik"].tolist(),
        "mle_warnings": estimate.warnings,
        "people": estimate.people,
        "rows": estimate.rows,
        **estimate.statistics,
    }


@dataclass(frozen=True)
class Run:
    """A finished run of `fit`, `demo` or `mle`."""

    record: dict[str, Any]
    summary: pd.DataFrame

    def made(self, fit_record: dict[str, Any]) -> bool:
        """Whether a fit is this run's, and not another that was saved in its folder."""
        keys = (
            "model",
            "data_hash",
            "seed",
            "first_draw_loglik",
            "priors",
            "weights",
            "cluster",
            "strata",
        )
        if fit_record.get("estimator") == "classical":
            return all(self.record.get(key) == fit_record[key] for key in ("data_hash", "loglik"))
        return all(self.record.get(key) == fit_record.get(key) for key in keys)

    @property
    def truth(self) -> dict[str, float] | None:
        return self.summary["truth"].dropna().to_dict() if "truth" in self.summary else None

    @property
    def estimate(self) -> "Estimate | None":
        """As much of it as a report or a table shows."""
        import xarray as xr

        from bayes_dcdp.results.estimate import Estimate

        record = self.record
        if "mle_warnings" not in record:
            return None
        table = self.summary[["mle", "mle_se"]].dropna(subset="mle")
        figures = {
            "params": {},
            "table": table.to_dict("split"),
            "covariance": {},
            "maxima": {"data": {"loglik": record["local_maxima"]}},
            "warnings": record["mle_warnings"],
        }
        return Estimate(None, xr.DataTree(), record | figures)


def read_run(folder: Path) -> Run | None:
    """None if no run was finished there."""
    if not (folder / "run.json").is_file() or not (folder / "summary.csv").is_file():
        return None
    try:
        record = dict(json.loads((folder / "run.json").read_text(encoding="utf-8-sig")))
        if "mle_warnings" not in record and "first_draw_loglik" not in record:
            return None  # Another command's.
        summary = pd.read_csv(folder / "summary.csv", converters={"parameter": from_text})
        summary = summary.set_index("parameter").astype(float)
        return Run(record, summary.filter(["truth"]).join(summary[["mle", "mle_se"]]))
    except (KeyError, TypeError, ValueError):
        warn(f"run.json or summary.csv in {folder} has been edited, so both are passed over.")
        return None
