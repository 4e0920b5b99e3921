"""The commands that start from a saved fit."""

import os
import sys
import warnings
from argparse import Namespace
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import bayes_dcdp
from bayes_dcdp.cli import flags
from bayes_dcdp.cli.cluster import executor_at
from bayes_dcdp.cli.commands.estimation import maximum_beside
from bayes_dcdp.cli.model_names import load_model
from bayes_dcdp.cli.policies import Stated, build_policy
from bayes_dcdp.cli.run_record import Run, read_run
from bayes_dcdp.cli.study import chosen_policies, is_study, read_study
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.errors import FitWarning, InputError, listing, unknown
from bayes_dcdp.report.csv_text import policies_csv, to_csv
from bayes_dcdp.runtime.files import writable

if TYPE_CHECKING:
    from bayes_dcdp.results.fit import Fit

dc: Any = bayes_dcdp


def _locate(name: str) -> Path:
    """The file that FIT stands for, whether or not it exists."""
    path = Path(os.path.expanduser(name))
    if is_study(name):
        out = read_study(path, needs_model=False).out
        if out is None:
            raise InputError(f"{name} has no `out`. Name the folder of its results instead.")
        return Path(out) / "fit.nc"
    return path / "fit.nc" if path.is_dir() else path


@dataclass(frozen=True)
class _Saved:
    name: str
    file: Path
    fit: "Fit"

    @cached_property
    def run(self) -> Run | None:
        """The run that wrote the fit, if its other files are still beside it."""
        run = read_run(self.file.parent)
        return run if run and run.made(self.fit.record) else None

    def listed_policies(self) -> Stated | None:
        """Those in the study file now or, given a fit, those that were in it then."""
        if is_study(self.name):
            return read_study(Path(os.path.expanduser(self.name)), needs_model=False).policies
        run = self.run
        return run.record.get("policies") if run else None

    def need_model(self, purpose: str) -> None:
        if self.fit._known_model is None:
            raise InputError(
                f"{purpose} needs the code of the model {self.fit.record['model']!r}, which a "
                "saved fit does not hold. Add --model FILE.py:NAME."
            )

    def policies(self, stated: Stated) -> dict[str, Policy]:
        self.need_model("A policy")
        known = [*(self.listed_policies() or {}), *self.fit.model.policies()]
        for name in stated.values():
            if isinstance(name, str) and name not in self.fit.model.policies():
                raise unknown("policy", name, dict.fromkeys(known))
        return {title: build_policy(self.fit._problem, item) for title, item in stated.items()}


def _open(name: str, model: str | None = None) -> _Saved:
    file = _locate(name)
    if not file.is_file():
        raise InputError(f"There is no file {file}. Check the path; `fit` and `demo` write one.")
    return _Saved(name, file, dc.load(file, model=load_model(model) if model else None))


def _warn_unless_converged(fit: "Fit") -> None:
    if not fit.converged:
        warnings.warn(
            f"{fit.findings[0].verdict} Do not report these figures.", FitWarning, stacklevel=1
        )


def check(arguments: Namespace) -> None:
    saved = _open(arguments.fit, arguments.own_model)
    if arguments.profile:
        saved.need_model("A profile")
    for row in dc.check(saved.fit, profiles=arguments.profile).itertuples():
        label = "passed " if row.passed else "CAUTION"
        print(f"{label}  {row.Index}: {row.verdict} {row.remedy}".rstrip())
    for note in saved.fit.record["notes"]:
        print(f"note     {note}")
    if saved.fit._known_model is None:
        print("The checks that solve the model need --model FILE.py:NAME.", file=sys.stderr)
    if arguments.against:
        fits = {arguments.fit: saved.fit} | {name: _open(name).fit for name in arguments.against}
        ranking = dc.compare_models(fits)[["elpd", "elpd_diff", "dse", "verdict"]]
        print(f"\n{ranking.round(1).to_string()}")


def counterfactual(arguments: Namespace) -> None:
    changes = flags.assignments(arguments.set, "--set")
    saved = _open(arguments.fit, arguments.own_model)
    saved.need_model("A counterfactual")
    stated = {"": changes} if changes else chosen_policies(arguments, saved.listed_policies())
    if not stated:
        names = listing(list(saved.fit.model.policies()), 20) or "none"
        raise InputError(
            f"Say what to change: --set NAME=VALUE or --policy NAME. The model's policies: {names}."
        )
    policies = saved.policies(dict(stated))
    _warn_unless_converged(saved.fit)
    with executor_at(arguments.scheduler) as executor:
        settings = {"draws": arguments.draws, "seed": arguments.seed or 0, "executor": executor}
        tables = {title: saved.fit.counterfactual(p, **settings) for title, p in policies.items()}
    if changes or len(arguments.policy) == 1:
        sys.stdout.write(to_csv(tables.popitem()[1].reset_index()))
    else:
        sys.stdout.write(policies_csv(tables))


def _is_report(file: Path) -> bool:
    if not file.is_file():
        return False
    with file.open("rb") as opened:
        return b": posterior report</title>" in opened.read(4096)


def report(arguments: Namespace) -> None:
    saved = _open(arguments.fit, arguments.own_model)
    beside = saved.file.with_name(
        "report.html" if saved.file.name == "fit.nc" else f"{saved.file.stem}.html"
    )
    target = Path(os.path.expanduser(arguments.out)) if arguments.out else beside
    target = target / "report.html" if target.is_dir() else target
    # Writing a fit's own report again is what was asked for; any other file is protected.
    writable(target, arguments.overwrite or (target == beside and _is_report(target)), create=False)

    stated = chosen_policies(arguments, saved.listed_policies())
    if stated and saved.fit._known_model is None and not arguments.policy:
        warnings.warn(
            "The study's policies are left out: they need --model.", FitWarning, stacklevel=1
        )
        stated = {}
    policies = saved.policies(stated) if stated else stated
    run = saved.run
    estimate = run.estimate if run else None
    if estimate is None and arguments.mle:
        saved.need_model("The MLE")
        estimate = maximum_beside(saved.fit)
    elif estimate is None:
        print("No MLE was kept with this fit; --mle finds one.", file=sys.stderr)
    truth = run.truth if run else None
    dc.write_report(saved.fit, target, estimate, truth=truth, policies=policies, overwrite=True)
    print(f"Report: {target}")


def _columns(name: str, title: str, with_mle: bool) -> list[tuple[str, Any]]:
    file = _locate(name)
    if file.name == "fit.nc" and not file.exists():
        run = read_run(file.parent)
        if run and run.estimate and "first_draw_loglik" not in run.record:
            return [(title or "MLE", run.estimate)]
    saved = _open(name)
    run = saved.run
    saved.fit.record.setdefault("simulated", bool(run and run.truth))
    if not with_mle:
        return [(title or "Posterior", saved.fit)]
    if run is None or run.estimate is None:
        raise InputError(f"No MLE was kept with {name}. Run `mle`, and name its folder as well.")
    return [(title or "Posterior", saved.fit), (f"{title} MLE".strip(), run.estimate)]


def _titles(names: list[str], given: list[str]) -> list[str]:
    """By default the names of the fits' folders or files, as short as keeps them apart."""
    if given and len(given) != len(names):
        raise InputError(f"Give one --title for each of the {len(names)} fits, or none.")
    if given or len(names) == 1:
        return given or [""]
    files = [_locate(name).resolve() for name in names]
    short = [file.parent.name if file.name == "fit.nc" else file.stem for file in files]
    if len(set(short)) == len(short):
        return short
    return [f"({i}) {title}" for i, title in enumerate(short, start=1)]


def table(arguments: Namespace) -> None:
    titled = zip(arguments.fits, _titles(arguments.fits, arguments.title))
    columns = [column for name, title in titled for column in _columns(name, title, arguments.mle)]
    if len(dict(columns)) < len(columns):
        raise InputError("Two columns have the same heading. Give each FIT a --title of its own.")
    labels = dict(_labelled(text) for text in arguments.parameter)
    text = dc.table(
        dict(columns),
        arguments.format,
        path=arguments.out,
        parameters=labels or None,
        digits=arguments.digits,
        intervals=not arguments.sd,
        overwrite=arguments.overwrite,
    )
    if arguments.out is None:
        sys.stdout.write(text)
    else:
        print(f"Wrote {arguments.out}", file=sys.stderr)


def _labelled(text: str) -> tuple[str, str]:
    has_label = "=" in text.rpartition("]")[2] or "]=" in text
    return flags.pair(text, "--parameter") if has_label else (text, text)


def to_prior(arguments: Namespace) -> None:
    fit = _open(arguments.fit, arguments.own_model).fit
    prior = fit.to_prior(arguments.names or None, widen=arguments.widen)
    prior.save(arguments.out, overwrite=arguments.overwrite)
    print(prior)
