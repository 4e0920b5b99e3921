"""What run.json and summary.csv keep of a run beyond its posterior, and reading it back."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any, cast

import pandas as pd

from bayes_dcdp.core.base import Model
from bayes_dcdp.errors import warn
from bayes_dcdp.inference.classical.estimate import Estimate
from bayes_dcdp.report.csv_text import from_text


def estimate_record(estimate: Estimate) -> dict[str, Any]:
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
        return all(self.record.get(key) == fit_record.get(key) for key in keys)

    @property
    def truth(self) -> dict[str, float] | None:
        return self.summary["truth"].dropna().to_dict() if "truth" in self.summary else None

    @property
    def estimate(self) -> Estimate | None:
        """As much of it as a report or a table shows."""
        record = self.record
        if "mle_warnings" not in record:
            return None
        model = SimpleNamespace(name=record["model"], options=lambda: record["options"])
        return Estimate(
            model=cast(Model, model),  # Its code is not kept.
            params={},
            loglik=math.nan if record["loglik"] is None else record["loglik"],
            loglik_parts=record["loglik_parts"],
            table=self.summary[["mle", "mle_se"]].dropna(subset="mle"),
            covariance=pd.DataFrame(),
            maxima=pd.DataFrame({"loglik": record["local_maxima"]}),
            fixed=record["fixed"],
            warnings=record["mle_warnings"],
            notes=record["notes"],
            data_hash=record["data_hash"],
            gradients=0,
            seconds=0.0,
            # The first release did not record these.
            people=record.get("people", 0),
            rows=record.get("rows", 0),
            weights=record.get("weights"),
            cluster=record.get("cluster"),
            strata=record.get("strata"),
        )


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
