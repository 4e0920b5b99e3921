"""The commands that estimate, and write a folder of results."""

import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

import bayes_dcdp
from bayes_dcdp.cli.cluster import executor_at
from bayes_dcdp.cli.output import Output
from bayes_dcdp.cli.policies import build_policies
from bayes_dcdp.cli.run_record import estimate_record, listed_policies
from bayes_dcdp.cli.study import Study, study_from
from bayes_dcdp.core.base import Model
from bayes_dcdp.core.parameters import by_element
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.core.weights import bind_for_estimation
from bayes_dcdp.data.arguments import check_count
from bayes_dcdp.errors import FitWarning, InputError
from bayes_dcdp.inference.classical.estimate import Estimate
from bayes_dcdp.inference.posterior.provenance import portable_options, versions
from bayes_dcdp.report.csv_text import policies_csv, to_csv

if TYPE_CHECKING:
    from bayes_dcdp.results.fit import Fit

dc: Any = bayes_dcdp


def _fit_output(arguments: Namespace, study: Study, *others: str) -> Output:
    names = ["fit.nc", "summary.csv", "report.html", *others]
    # An earlier run's policies go with the rest of it. Any other file of that name is the user's.
    if study.policies or (study.out and listed_policies(Path(study.out))):
        names.append("policies.csv")
    return Output(study.out, names, arguments.overwrite, arguments.resume)


def _warn(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=1)


def maximum_beside(fit: "Fit", executor: Any = None) -> Estimate | None:
    from bayes_dcdp.inference.classical.mle import estimate_problem

    try:
        return estimate_problem(fit._problem, fit.record["fixed"], executor=executor)
    except InputError as error:  # The posterior is worth having without it.
        _warn([f"There is no maximum likelihood estimate. {error}"])
        return None


def _fit(
    arguments: Namespace,
    study: Study,
    output: Output,
    model: Model,
    data: pd.DataFrame,
    truth: Mapping[str, Any] | None,
) -> None:
    began, problem = time.perf_counter(), bind_for_estimation(model, data, study.weights)
    from bayes_dcdp.inference.posterior.prior_set import PriorSet
    from bayes_dcdp.inference.sampling.settings import Settings
    from bayes_dcdp.results.sample import fit_posterior
    from bayes_dcdp.runtime.progress import Progress

    # All inputs are checked first, so that a bad one discards no interrupted run.
    priors = PriorSet(problem, study.all_priors(), study.fixed)
    policies = build_policies(problem, study.policies)
    stated: dict[str, Any] = {"seed": 0, **study.sampler}
    settings = Settings(**stated, status=Progress(True))
    with executor_at(arguments.scheduler) as executor, output.sampling() as store:
        seed = store.seed(study.sampler.get("seed"))
        settings = replace(settings, seed=seed, checkpoint=store, executor=executor)
        fit = fit_posterior(problem, priors, settings)
        fit.record |= {"simulated": truth is not None, "data_credit": data.attrs.get("credit")}
        output.clear()
        fit.save(output.folder / "fit.nc", overwrite=True)
        if truth is not None:
            truth = by_element(problem.parameters, truth, strict=False)
            output.write("simulated.csv", to_csv(data))
        summary, record = _write_results(fit, output, policies, truth, executor)
        output.finish(record | {"policies": study.policies, "seconds": time.perf_counter() - began})
    _warn([f"{row['verdict']} {row['remedy']}" for row in record["findings"] if not row["passed"]])
    _print_summary(fit, summary)
    print(f"Report: {output.folder / 'report.html'}")


def _write_results(
    fit: "Fit",
    output: Output,
    policies: Mapping[str, Policy] | None,
    truth: Mapping[str, float] | None,
    executor: Any,
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The files that follow from a posterior. Returns its summary and the run's record."""
    from bayes_dcdp.report.html import page, summary_of
    from bayes_dcdp.report.policies import run_policies

    print("Maximising the likelihood and writing the report", file=sys.stderr)
    estimate = maximum_beside(fit, executor)
    experiments = run_policies(fit, policies, executor, strict=False)
    _warn([f"The policy {name!r} was not run. {why}" for name, why in experiments.refused.items()])
    summary, checks = summary_of(fit, estimate, truth), dc.check(fit)
    output.write("summary.csv", to_csv(summary.reset_index()))
    if policies and experiments.tables:
        output.write("policies.csv", policies_csv(experiments.tables))
    output.write("report.html", page(fit, checks, estimate, truth, experiments))

    record: dict[str, Any] = fit.record | {
        "converged": fit.converged,
        "loglik": None,
        "findings": checks.reset_index().to_dict("records"),
    }
    if estimate is not None:
        record |= estimate_record(estimate)
        record["gradients"] += estimate.gradients
        _warn(estimate.warnings)
    return summary, record


def _print_summary(fit: "Fit", summary: pd.DataFrame) -> None:
    print(summary.to_string(float_format=lambda value: f"{value:.4g}"))
    print(fit.findings[0].verdict)
    if "truth" in summary:
        known = summary.dropna(subset="truth")
        covered = known["truth"].between(known["q05"], known["q95"]).sum()
        print(f"Simulated data: {covered} of {len(known)} 90% intervals cover the truth.")


def fit(arguments: Namespace) -> None:
    study = study_from(arguments)
    output = _fit_output(arguments, study)
    _fit(arguments, study, output, study.build_model(), study.read_data(), None)


def demo(arguments: Namespace) -> None:
    study = study_from(arguments)
    output = _fit_output(arguments, study, "simulated.csv")
    seed = study.sampler.setdefault("seed", 1)
    check_count("seed", seed, 0)
    example = study.build_model().demo(seed)
    study.fixed = {name: example.truth[name] for name in example.fixed} | study.fixed
    if example.draws:
        study.sampler.setdefault("draws", example.draws)
    _fit(arguments, study, output, example.model, example.data, example.truth)


def mle(arguments: Namespace) -> None:
    study = study_from(arguments)
    output = Output(study.out, ["summary.csv"], arguments.overwrite)
    model, data, seed = study.build_model(), study.read_data(), study.sampler.get("seed", 0)
    if arguments.minimum_distance and study.weights is not None:
        raise InputError("Minimum distance takes no survey weights. Drop one or the other.")
    with executor_at(arguments.scheduler) as executor:
        if arguments.minimum_distance:
            estimate = dc.minimum_distance(model, data, fixed=study.fixed)
        else:
            estimate = dc.mle(
                model,
                data,
                fixed=study.fixed,
                weights=study.weights,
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
        "data_credit": data.attrs.get("credit"),
    }
    record |= {
        key: getattr(estimate, key)
        for key in ("data_hash", "weights", "fixed", "notes", "gradients", "seconds")
    }
    output.finish(record | estimate_record(estimate) | {"versions": versions()})
    print(estimate.table.to_string(float_format=lambda value: f"{value:.6g}"))
    for name, value in {"log-likelihood": estimate.loglik, **estimate.statistics}.items():
        if pd.notna(value):
            print(f"{name}: {value:.3f}")


def calibrate(arguments: Namespace) -> None:
    study = study_from(arguments)
    output = Output(study.out, ["replications.csv", "summary.csv"], arguments.overwrite)
    if study.weights is not None:
        _warn([f"The simulated samples are not weighted by {study.weights!r}."])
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
    with executor_at(arguments.scheduler) as executor:
        found = dc.calibrate(
            model, data, priors=study.all_priors(), fixed=study.fixed, replications=arguments.replications,
            truth=model.published() if arguments.recover else None, executor=executor, **settings,
        )  # fmt: skip
    output.write("replications.csv", to_csv(found.replications))
    output.write("summary.csv", to_csv(found.summary().reset_index()))
    output.finish(found.record)
    print(found)
