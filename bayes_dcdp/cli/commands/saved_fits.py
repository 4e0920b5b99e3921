"""The commands that start from a saved fit."""

import os
import re
import sys
from argparse import Namespace
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

import bayes_dcdp
from bayes_dcdp.cli import flags
from bayes_dcdp.cli.cluster import executor_at
from bayes_dcdp.cli.commands.estimation import maximum_beside
from bayes_dcdp.cli.console import status
from bayes_dcdp.cli.model_names import load_model
from bayes_dcdp.cli.output import unlocked
from bayes_dcdp.cli.policies import DATES, Stated, build_policy, dated
from bayes_dcdp.cli.run_record import Run, read_run
from bayes_dcdp.cli.study import Study, chosen_policies, is_study, override_reading, read_study
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.core.printing import table_text
from bayes_dcdp.errors import DO_NOT_REPORT, InputError, listing, unknown, warn
from bayes_dcdp.report.csv_text import policies_csv, to_csv
from bayes_dcdp.runtime.files import writable
from bayes_dcdp.runtime.settings import entry_point

if TYPE_CHECKING:
    from bayes_dcdp.results.estimate import Estimate
    from bayes_dcdp.results.fit import Fit

dc: Any = bayes_dcdp
_SAVED = ("fit.nc", "estimate.nc")  # What a run writes, in the order of preference.


def _study(name: str) -> Study:
    return read_study(Path(os.path.expanduser(name)), needs_model=False)


def _locate(name: str) -> Path:
    """The file that FIT stands for, whether or not it exists."""
    path = Path(os.path.expanduser(name))
    if is_study(name):
        out = _study(name).out
        if out is None:
            raise InputError(f"{name} has no `out`. Name the folder of its results instead.")
        path = Path(out)
    elif not path.is_dir():
        return path
    return next((path / file for file in _SAVED if (path / file).exists()), path / _SAVED[0])


@dataclass(frozen=True)
class _Saved:
    name: str
    file: Path
    fit: "Fit | Estimate"

    @cached_property
    def run(self) -> Run | None:
        """The run that wrote the fit, if its other files are still beside it."""
        run = read_run(self.file.parent)
        return run if run and run.made(self.fit.record) else None

    def listed_policies(self) -> Stated | None:
        """Those in the study file now or, given a fit, those that were in it then."""
        if is_study(self.name):
            return _study(self.name).policies
        run = self.run
        return run.record.get("policies") if run else None

    @property
    def lacking(self) -> str:
        """The flags without which the model cannot be solved."""
        needed = {
            "--model FILE.py:NAME": self.fit._known_model is None,
            "--data FILE": not self.fit.has_data,
        }
        return " and ".join(filter(needed.get, needed))

    def need_model(self, purpose: str) -> None:
        if self.lacking:
            raise InputError(
                f"{purpose} needs the model's code and the data, and a saved fit holds neither. "
                f"Add {self.lacking}."
            )

    @entry_point
    def policies(self, stated: Stated) -> dict[str, Policy]:
        self.need_model("A policy")
        known = [*(self.listed_policies() or {}), *self.fit.model.policies()]
        for name in stated.values():
            if isinstance(name, str) and name not in self.fit.model.policies():
                raise unknown("policy", name, dict.fromkeys(known))
        return {title: build_policy(self.fit._problem, item) for title, item in stated.items()}


def _open(name: str, arguments: Namespace | None = None) -> _Saved:
    """With `arguments`, the model and the data that they name are used."""
    file = _locate(name)
    if not file.is_file():
        raise InputError(
            f"There is no file {file}. Check the path; `fit`, `demo` and `mle` write one."
        )
    if arguments is None:
        return _Saved(name, file, dc.load(file))
    model = load_model(arguments.own_model) if arguments.own_model else None
    return _Saved(name, file, dc.load(file, model=model, data=_given_data(name, arguments)))


def _given_data(name: str, arguments: Namespace) -> Any:
    """A table is read as the flags say and, if FIT is a study file, as that does."""
    from bayes_dcdp.results.storage import MICRODATA

    if arguments.data is None or arguments.data.endswith(MICRODATA):
        return arguments.data
    study = _study(name) if is_study(name) else Study("")
    override_reading(study.read, vars(arguments))
    return replace(study, data=arguments.data).read_data()


def _status(*results: Any) -> int:
    """Of fits, estimates and their policies' tables."""
    converged = (
        result.attrs["converged"] if isinstance(result, pd.DataFrame) else result.converged
        for result in results
    )
    return status(all(converged))


def check(arguments: Namespace) -> int:
    saved = _open(arguments.fit, arguments)
    if arguments.profile:
        saved.need_model("A profile")
    fits = {arguments.fit: saved.fit} | {name: _open(name).fit for name in arguments.against}
    for row in dc.check(saved.fit, profiles=arguments.profile).itertuples():
        label = "passed " if row.passed else "CAUTION"
        print(f"{label}  {row.Index}: {row.verdict} {row.remedy}".rstrip())
    for note in saved.fit.record["notes"]:
        print(f"note     {note}")
    if not saved.fit._can_solve:
        print(f"The checks that solve the model need {saved.lacking}.", file=sys.stderr)
    if arguments.against:
        ranking = dc.compare_models(fits)[["elpd", "elpd_diff", "dse", "ranked_on", "verdict"]]
        print(f"\n{table_text(ranking, 1)}")
    if not saved.fit.converged:
        print(DO_NOT_REPORT)
    return _status(*fits.values())


def counterfactual(arguments: Namespace) -> int:
    changes = flags.assignments(arguments.set, "--set")
    saved = _open(arguments.fit, arguments)
    saved.need_model("A counterfactual")
    stated = {"": changes} if changes else chosen_policies(arguments, saved.listed_policies())
    if not stated:
        names = listing(list(saved.fit.model.policies()), 20) or "none"
        raise InputError(
            f"Say what to change: --set NAME=VALUE or --policy NAME. The model's policies: {names}."
        )
    dates = {name: value for name in DATES if (value := getattr(arguments, name)) is not None}
    policies = {title: dated(p, dates) for title, p in saved.policies(dict(stated)).items()}
    with executor_at(arguments.scheduler) as executor:
        settings = {"draws": arguments.draws, "seed": arguments.seed or 0, "executor": executor}
        settings["by"] = arguments.by or None
        tables = {title: saved.fit.counterfactual(p, **settings) for title, p in policies.items()}
    if changes or len(arguments.policy) == 1:
        sys.stdout.write(to_csv(tables.popitem()[1].reset_index()))
    else:
        sys.stdout.write(policies_csv(tables))
    return _status(saved.fit)


def _is_report(file: Path) -> bool:
    if not file.is_file():
        return False
    with file.open("rb") as opened:
        return bool(re.search(rb": (posterior|estimate) report</title>", opened.read(4096)))


def report(arguments: Namespace) -> int:
    saved = _open(arguments.fit, arguments)
    is_runs = saved.file == _locate(str(saved.file.parent))
    beside = saved.file.with_name("report.html" if is_runs else f"{saved.file.stem}.html")
    target = Path(os.path.expanduser(arguments.out)) if arguments.out else beside
    target = unlocked(target / "report.html" if target.is_dir() else target)
    # Writing a fit's own report again is what was asked for; any other file is protected.
    writable(target, arguments.overwrite or (target == beside and _is_report(target)), create=False)

    stated = chosen_policies(arguments, saved.listed_policies())
    if stated and saved.lacking and not arguments.policy:
        warn(f"The study's policies are left out: they need {saved.lacking}.")
        stated = {}
    policies = saved.policies(stated) if stated else stated
    run = saved.run
    estimate = run.estimate if run else None
    if not isinstance(saved.fit, dc.Fit):
        estimate = None
    elif estimate is None and arguments.mle:
        saved.need_model("The MLE")
        estimate = maximum_beside(saved.fit)
    elif estimate is None:
        print("No MLE was kept with this fit; --mle finds one.", file=sys.stderr)
    truth = run.truth if run else None
    dc.write_report(saved.fit, target, estimate, truth=truth, policies=policies, overwrite=True)
    print(f"Report: {target}")
    return _status(saved.fit)


def _columns(name: str, title: str, with_mle: bool) -> list[tuple[str, Any]]:
    file = _locate(name)
    if file.name == "fit.nc" and not file.exists():
        run = read_run(file.parent)
        # The first release's mle kept only its summary.
        if run and run.estimate and "first_draw_loglik" not in run.record:
            return [(title or "MLE", run.estimate)]
    saved = _open(name)
    if isinstance(saved.fit, dc.Estimate):
        return [(title or "MLE", saved.fit)]
    run = saved.run
    saved.fit.record.setdefault("simulated", bool(run and run.truth))
    if not with_mle:
        return [(title or "Posterior", saved.fit)]
    if run is None or run.estimate is None:
        raise InputError(f"No MLE was kept with {name}. Run `mle`, and name its folder as well.")
    return [(title or "Posterior", saved.fit), (f"{title} MLE".strip(), run.estimate)]


def _effects(name: str, title: str, arguments: Namespace) -> list[tuple[str, Any]]:
    """Like `_columns`, with the table of a policy in place of each result."""
    saved = _open(name, arguments)
    stated = (saved.listed_policies() or {}).get(arguments.policy, arguments.policy)
    (policy,) = saved.policies({arguments.policy: stated}).values()
    is_posterior = isinstance(saved.fit, dc.Fit)
    results = [(title or ("Posterior" if is_posterior else "MLE"), saved.fit)]
    if arguments.mle and is_posterior and (estimate := maximum_beside(saved.fit)):
        results.append((f"{title} MLE".strip(), estimate))
    return [(heading, result.counterfactual(policy)) for heading, result in results]


def _titles(names: list[str], given: list[str]) -> list[str]:
    """By default the names of the fits' folders or files, as short as keeps them apart."""
    if given and len(given) != len(names):
        raise InputError(f"Give one --title for each of the {len(names)} fits, or none.")
    if given or len(names) == 1:
        return given or [""]
    files = [_locate(name).resolve() for name in names]
    short = [file.parent.name if file.name in _SAVED else file.stem for file in files]
    if len(set(short)) == len(short):
        return short
    return [f"({i}) {title}" for i, title in enumerate(short, start=1)]


def table(arguments: Namespace) -> int:
    titled = zip(arguments.fits, _titles(arguments.fits, arguments.title))
    if arguments.policy:
        columns = [column for name, title in titled for column in _effects(name, title, arguments)]
    else:
        columns = [c for name, title in titled for c in _columns(name, title, arguments.mle)]
    if len(dict(columns)) < len(columns):
        raise InputError("Two columns have the same heading. Give each FIT a --title of its own.")
    labels = dict(_labelled(text) for text in arguments.parameter)
    text = dc.table(
        dict(columns),
        arguments.format,
        path=arguments.out and unlocked(arguments.out),
        parameters=labels or None,
        digits=arguments.digits,
        intervals=not arguments.sd,
        overwrite=arguments.overwrite,
    )
    if arguments.out is None:
        sys.stdout.write(text)
    else:
        print(f"Wrote {arguments.out}", file=sys.stderr)
    return _status(*(result for _, result in columns))


def _labelled(text: str) -> tuple[str, str]:
    has_label = "=" in text.rpartition("]")[2] or "]=" in text
    return flags.pair(text, "--parameter") if has_label else (text, text)


def to_prior(arguments: Namespace) -> int:
    target = writable(unlocked(arguments.out), arguments.overwrite, create=False)
    fit = _open(arguments.fit, arguments).fit
    prior = fit.to_prior(arguments.names or None, widen=arguments.widen)
    prior.save(target, overwrite=arguments.overwrite)
    print(prior)
    return _status(fit)
