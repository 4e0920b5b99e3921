"""The commands that need a model but estimate nothing."""

import sys
from argparse import Namespace
from types import ModuleType
from typing import Any, Protocol, runtime_checkable

import pandas as pd

import bayes_dcdp
from bayes_dcdp.cli.output import unlocked
from bayes_dcdp.cli.study import Study, study_from
from bayes_dcdp.core.base import Model
from bayes_dcdp.data.arguments import check_count
from bayes_dcdp.errors import InputError
from bayes_dcdp.report.csv_text import to_csv
from bayes_dcdp.runtime.files import atomically, writable


@runtime_checkable
class HasEstimatedTargets(Protocol):
    """A model lies below the estimators and cannot import them, so it is handed the package."""

    def estimated_targets(self, dc: ModuleType) -> pd.DataFrame:
        """More rows of `replication`, which need the estimators and tests of `dc`."""


def _values(model: Model, study: Study) -> dict[str, Any]:
    """The published estimates, as far as they are not fixed. A user's own model has none."""
    try:
        return model.published() | study.fixed
    except InputError as error:
        if not study.fixed:
            raise InputError(
                f"{error} Give each parameter a value with --fix NAME=VALUE."
            ) from None
        return study.fixed


def loglik(arguments: Namespace) -> None:
    study = study_from(arguments)
    model, data = study.build_model(), study.read_data()
    logliks = model.loglik(_values(model, study), data)
    sys.stdout.write(to_csv(logliks.rename_axis("id").reset_index()))


def simulate(arguments: Namespace) -> None:
    study = study_from(arguments)
    target = writable(unlocked(arguments.out), arguments.overwrite, create=False)
    if target.suffix.lower() not in (".csv", ".parquet", ".dta"):
        raise InputError(f"Cannot write {target.name}: end the name in .csv, .parquet or .dta.")
    check_count("seed", arguments.seed or 0, 0)
    model = study.build_model()
    data = model.simulate(_values(model, study), n=arguments.n, seed=arguments.seed)
    with atomically(writable(target, arguments.overwrite)) as temporary:
        if target.suffix.lower() == ".csv":
            temporary.write_text(to_csv(data), encoding="utf-8")
        elif target.suffix.lower() == ".dta":
            data.to_stata(temporary, write_index=False, version=118)
        else:
            data.to_parquet(temporary, index=False)
    print(f"Wrote {len(data):,} simulated rows to {target}", file=sys.stderr)


def replicate(arguments: Namespace) -> None:
    study = study_from(arguments)
    if study.options or study.fixed:
        raise InputError(
            "replicate uses the paper's own options and estimates; drop --option and --fix."
        )
    model = study.build_model()
    tables = [model.replication()]
    if isinstance(model, HasEstimatedTargets):
        tables.append(model.estimated_targets(bayes_dcdp))
    sys.stdout.write(to_csv(pd.concat(tables, ignore_index=True)))


def describe(arguments: Namespace) -> None:
    from bayes_dcdp.report.describe import description

    study = study_from(arguments)
    data = study.read_data() if study.data else None
    print(description(study.build_model(), data, study.fixed))


def priors(arguments: Namespace) -> None:
    from bayes_dcdp.priors.papers import paper_priors

    sys.stdout.write(to_csv(paper_priors()))
