"""What an estimation ends by printing: the verdict, the headline parameters, and where the rest is."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_dcdp.core.printing import number, table_text
from bayes_dcdp.errors import DO_NOT_REPORT, Finding, warn
from bayes_dcdp.results.selection import first_few

if TYPE_CHECKING:
    from bayes_dcdp.results.estimate import Estimate
    from bayes_dcdp.results.fit import Fit


def conclude_fit(
    fit: "Fit", summary: pd.DataFrame, checks: list[dict[str, Any]], folder: Path
) -> None:
    """Failed checks are warned of in full, and named again under the verdict."""
    findings = [Finding(**row) for row in checks]
    cautions = [finding for finding in findings if not finding.passed and finding != fit._verdict]
    for finding in cautions:
        warn(f"{finding.verdict} {finding.remedy}")
    print(fit._verdict)
    if cautions:
        topics = dict.fromkeys(finding.topic for finding in cautions)
        print(f"Cautions to read before you publish: {', '.join(topics)}.")
    _print_headlines(summary.filter(["mean", "sd", "q05", "q95", "mle", "truth"]))
    if "truth" in summary:
        known = summary.dropna(subset="truth")
        covered = known["truth"].between(known["q05"], known["q95"]).sum()
        print(f"Simulated data: {covered} of {len(known)} 90% intervals cover the truth.")
    print(f"All {len(summary)} estimates: {folder / 'summary.csv'}")
    print(f"Report: {folder / 'report.html'}")


def conclude_estimate(estimate: "Estimate", folder: Path) -> None:
    """The estimator has already warned of its doubts in full."""
    reasons = [warning for warning in estimate.warnings if warning.startswith(DO_NOT_REPORT)]
    if reasons:
        print(reasons[0])
    elif estimate.warnings:
        print("Estimated, with warnings to read before you publish; run.json keeps them.")
    else:
        print("Estimated, with no warning.")
    _print_headlines(estimate.table, digits=4)
    for name, value in {"log-likelihood": estimate.loglik, **estimate.statistics}.items():
        if pd.notna(value):
            print(f"{name}: {number(value)}")
    print(f"All {len(estimate.table)} estimates: {folder / 'summary.csv'}")
    print(f"For a report, run: bayes-dcdp report {shlex.quote(str(folder))}")


def _print_headlines(table: pd.DataFrame, digits: int = 3) -> None:
    print(table_text(table.loc[first_few(table.index)].rename_axis(None), digits))
