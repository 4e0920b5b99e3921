"""One function per command. Heavy packages load only once the inputs have been read."""

import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

import bayes_dcdp
from bayes_dcdp.cli.output import Output
from bayes_dcdp.cli.study import Study, load_model, study_from
from bayes_dcdp.errors import FitWarning, InputError
from bayes_dcdp.files import atomically, writable
from bayes_dcdp.models.base import Model, bind_and_warn
from bayes_dcdp.models.parameters import by_element
from bayes_dcdp.report.tables import to_csv, with_estimate

if TYPE_CHECKING:
    from bayes_dcdp.inference.classical.estimate import Estimate
    from bayes_dcdp.results.fit import Fit

dc: Any = bayes_dcdp
_FIT_FILES = ["fit.nc", "summary.csv", "report.html"]


@contextmanager
def _executor(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install the package's 'cluster' extra.") from None
    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address} ({error}).") from None
    with client:
        yield client


def _warn(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=1)


def _estimate_record(estimate: "Estimate") -> dict[str, Any]:
    return {
        "loglik": None if pd.isna(estimate.loglik) else estimate.loglik,
        "loglik_parts": estimate.loglik_parts,
        "local_maxima": estimate.maxima["loglik"].tolist(),
        "mle_warnings": estimate.warnings,
        **estimate.statistics,
    }


def _fit(
    arguments: Namespace,
    study: Study,
    output: Output,
    model: Model,
    data: pd.DataFrame,
    truth: Mapping[str, Any] | None,
) -> None:
    began, problem = time.perf_counter(), bind_and_warn(model, data)
    from bayes_dcdp.inference.classical.mle import estimate_problem
    from bayes_dcdp.inference.sampling.checkpoint import Checkpoint
    from bayes_dcdp.inference.sampling.settings import Settings
    from bayes_dcdp.inference.target.prior_set import PriorSet
    from bayes_dcdp.progress import Progress
    from bayes_dcdp.results.sample import fit_posterior

    priors = PriorSet(problem, study.all_priors(), study.fixed)
    with _executor(arguments.scheduler) as executor:
        output.begin()
        store = Checkpoint(output.checkpoint)
        study.sampler |= {"checkpoint": store, "seed": store.seed(study.sampler.get("seed"))}
        settings = Settings(**study.sampler, executor=executor, status=Progress(True))
        fit = fit_posterior(problem, priors, settings)
        (output.folder / "run.json").unlink(missing_ok=True)
        fit.save(output.folder / "fit.nc", overwrite=True)
        print("Maximising the likelihood and writing the report", file=sys.stderr)
        try:
            estimate = estimate_problem(fit._problem, fit.record["fixed"], executor=executor)
        except InputError as error:  # The posterior is worth having without it.
            estimate = None
            _warn([f"There is no maximum likelihood estimate. {error}"])
    summary = with_estimate(fit.summary(), estimate)
    numbers = None if truth is None else by_element(problem.parameters, truth, strict=False)
    if numbers is not None:
        summary["truth"] = pd.Series(numbers)
        output.write("simulated.csv", to_csv(data))
    output.write("summary.csv", to_csv(summary.reset_index()))
    checks = dc.write_report(
        fit, output.folder / "report.html", estimate, truth=numbers, overwrite=True
    )
    record = fit.record | {
        "converged": fit.converged,
        "simulated": truth is not None,
        "loglik": None,
    }
    record |= {
        "findings": checks.reset_index().to_dict("records"),
        "seconds": time.perf_counter() - began,
    }
    if estimate is not None:
        record |= _estimate_record(estimate) | {
            "gradients": fit.record["gradients"] + estimate.gradients
        }
        _warn(estimate.warnings)
    output.finish(record)

    _warn([f"{row.verdict} {row.remedy}" for row in checks.itertuples() if not row.passed])
    print(
        summary.to_string(float_format=lambda value: f"{value:.4g}"),
        fit.findings[0].verdict,
        sep="\n",
    )
    if numbers is not None:
        known = summary.dropna(subset="truth")
        covered = known["truth"].between(known["q05"], known["q95"]).sum()
        print(f"Simulated data: {covered} of {len(known)} 90% intervals cover the truth.")
    print(f"Report: {output.folder / 'report.html'}")


def fit(arguments: Namespace) -> None:
    study = study_from(arguments)
    output = Output(study.out, _FIT_FILES, arguments.overwrite, arguments.resume)
    _fit(arguments, study, output, study.build_model(), study.read_data(), None)


def demo(arguments: Namespace) -> None:
    study = study_from(arguments)
    output = Output(
        study.out, [*_FIT_FILES, "simulated.csv"], arguments.overwrite, arguments.resume
    )
    seed = study.sampler.setdefault("seed", 1)
    if seed < 0:
        raise InputError(f"seed must be a whole number of at least 0, not {seed}.")
    example = study.build_model().demo(seed)
    study.fixed = {name: example.truth[name] for name in example.fixed} | study.fixed
    _fit(arguments, study, output, example.model, example.data, example.truth)


def mle(arguments: Namespace) -> None:
    study = study_from(arguments)
    output = Output(study.out, ["summary.csv"], arguments.overwrite)
    model, data, seed = study.build_model(), study.read_data(), study.sampler.get("seed", 0)
    from bayes_dcdp.inference.target.provenance import portable_options, versions

    with _executor(arguments.scheduler) as executor:
        if arguments.minimum_distance:
            estimate = dc.minimum_distance(model, data, fixed=study.fixed)
        else:
            estimate = dc.mle(
                model,
                data,
                fixed=study.fixed,
                starts=arguments.starts,
                seed=seed,
                executor=executor,
            )
    output.begin()
    posterior = pd.DataFrame(
        index=estimate.table.index,
        columns=["mean", "sd", "q05", "q95", "ess_bulk", "r_hat"],
        dtype=float,
    )
    output.write("summary.csv", to_csv(posterior.join(estimate.table).reset_index()))
    record = {
        "model": model.name,
        "options": portable_options(model),
        "seed": seed,
        "divergences": 0,
    }
    record |= {
        key: getattr(estimate, key)
        for key in ("data_hash", "fixed", "notes", "gradients", "seconds")
    }
    output.finish(record | _estimate_record(estimate) | {"versions": versions()})
    print(estimate.table.to_string(float_format=lambda value: f"{value:.6g}"))
    for name, value in {"log-likelihood": estimate.loglik, **estimate.statistics}.items():
        print(f"{name}: {value:.3f}")


def loglik(arguments: Namespace) -> None:
    study = study_from(arguments)
    model, data = study.build_model(), study.read_data()
    found = model.loglik(model.published() | study.fixed, data)
    sys.stdout.write(to_csv(found.rename_axis("id").reset_index()))


def simulate(arguments: Namespace) -> None:
    study = study_from(arguments)
    target = writable(arguments.out, arguments.overwrite, create=False)
    if target.suffix.lower() not in (".csv", ".parquet", ".dta"):
        raise InputError(f"Cannot write {target.name}: end the name in .csv, .parquet or .dta.")
    if arguments.seed is not None and arguments.seed < 0:
        raise InputError(f"seed must be a whole number of at least 0, not {arguments.seed}.")
    model = study.build_model()
    data = model.simulate(model.published() | study.fixed, n=arguments.n, seed=arguments.seed)
    with atomically(writable(target, True)) as temporary:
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
    sys.stdout.write(to_csv(study.build_model().replication().round(4)))


def describe(arguments: Namespace) -> None:
    from bayes_dcdp.report.describe import description

    study = study_from(arguments)
    print(description(study.build_model(), study.read_data() if study.data else None))


def _load(path: str, model: str | None = None) -> "Fit":
    file = Path(path) / "fit.nc" if Path(path).is_dir() else Path(path)
    return dc.load(file, model=load_model(model) if model else None)


def check(arguments: Namespace) -> None:
    fit = _load(arguments.fit, arguments.model)
    for row in dc.check(fit, profiles=arguments.profile).itertuples():
        print(
            f"{'passed ' if row.passed else 'CAUTION'}  {row.Index}: {row.verdict} {row.remedy}".rstrip()
        )
    if arguments.against:
        fits = {arguments.fit: fit} | {path: _load(path) for path in arguments.against}
        print(
            "",
            dc.compare_models(fits)[["elpd", "elpd_diff", "dse", "verdict"]].round(1).to_string(),
            sep="\n",
        )


def priors(arguments: Namespace) -> None:
    sys.stdout.write(to_csv(dc.paper_priors()))


def to_prior(arguments: Namespace) -> None:
    prior = _load(arguments.fit).to_prior(arguments.names or None, widen=arguments.widen)
    prior.save(arguments.out, overwrite=arguments.overwrite)
    print(prior)


def calibrate(arguments: Namespace) -> None:
    study = study_from(arguments)
    output = Output(study.out, ["replications.csv", "summary.csv"], arguments.overwrite)
    model = study.build_model()
    data = (
        study.read_data()
        if study.data
        else model.simulate(model.published(), n=arguments.n, seed=0)
    )
    settings = {
        key: value
        for key, value in study.sampler.items()
        if key in ("draws", "tune", "chains", "seed", "target_accept")
    }
    output.begin()
    with _executor(arguments.scheduler) as executor:
        found = dc.calibrate(
            model, data, priors=study.all_priors(), fixed=study.fixed, replications=arguments.replications,
            truth=model.published() if arguments.recover else None, executor=executor, **settings,
        )  # fmt: skip
    output.write("replications.csv", to_csv(found.replications))
    output.write("summary.csv", to_csv(found.summary().reset_index()))
    output.finish(found.record)
    print(found)
