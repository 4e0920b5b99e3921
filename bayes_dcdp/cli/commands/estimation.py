"""The commands that estimate, and write a folder of results."""

import sys
import time
from argparse import Namespace
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

import bayes_dcdp
from bayes_dcdp.cli.cluster import executor_at
from bayes_dcdp.cli.conclusion import conclude_estimate, conclude_fit
from bayes_dcdp.cli.console import status
from bayes_dcdp.cli.output import Output, results_folder
from bayes_dcdp.cli.policies import build_policies
from bayes_dcdp.cli.run_record import estimate_record
from bayes_dcdp.cli.study import Study, study_from
from bayes_dcdp.core.base import Model
from bayes_dcdp.core.parameters import by_element
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.core.weights import bind_for_estimation
from bayes_dcdp.data.arguments import check_count
from bayes_dcdp.errors import InputError, warn
from bayes_dcdp.inference.posterior.provenance import portable_options, versions
from bayes_dcdp.report.csv_text import policies_csv, to_csv
from bayes_dcdp.runtime.settings import entry_point

if TYPE_CHECKING:
    from bayes_dcdp.inference.posterior.explored import Explored
    from bayes_dcdp.results.estimate import Estimate
    from bayes_dcdp.results.fit import Fit

dc: Any = bayes_dcdp


def _fit_output(arguments: Namespace, study: Study, *others: str) -> AbstractContextManager[Output]:
    names = ["fit.nc", "fit.microdata.h5", "summary.csv", "report.html", *others]
    names += ["policies.csv"] if study.policies else []
    return results_folder(study.out, names, arguments.overwrite, arguments.resume)


@entry_point
def maximum_beside(
    fit: "Fit | Estimate", executor: Any = None, explored: "Explored | None" = None
) -> "Estimate | None":
    from bayes_dcdp.inference.classical.mle import estimate_problem

    # The chains may have wandered into a higher mode than any search has found.
    likeliest = fit._likeliest() if isinstance(fit, dc.Fit) else None
    try:
        point = estimate_problem(
            fit._problem,
            fit.record["fixed"],
            executor=executor,
            explored=explored,
            also_from=likeliest,
            progress=True,
        )
    except InputError as error:  # The posterior is worth having without it.
        warn(f"There is no maximum likelihood estimate. {error}")
        return None
    return dc.Estimate._of(fit.model, point)


@entry_point
def _fit(
    arguments: Namespace,
    study: Study,
    output: Output,
    model: Model,
    data: pd.DataFrame,
    truth: Mapping[str, Any] | None,
) -> int:
    began = time.perf_counter()
    problem = bind_for_estimation(model, data, **study.sampling, fixed=study.fixed)
    from bayes_dcdp.inference.geometry.survey import Geometry
    from bayes_dcdp.inference.posterior.prior_set import PriorSet
    from bayes_dcdp.inference.sampling.settings import Settings
    from bayes_dcdp.results.own_data import refuse_own_data
    from bayes_dcdp.results.sample import fit_posterior
    from bayes_dcdp.runtime.progress import Progress

    # All inputs are checked first, so that a bad one discards no interrupted run.
    priors = PriorSet(problem, study.all_priors(), study.fixed)
    refuse_own_data(problem, priors)
    policies = build_policies(problem, study.policies)
    stated: dict[str, Any] = {"seed": 0, **study.sampler}
    settings = Settings(**stated, status=Progress(True))
    with executor_at(arguments.scheduler) as executor, output.sampling() as store:
        seed = store.seed(study.sampler.get("seed"))
        settings = replace(settings, seed=seed, checkpoint=store, executor=executor)
        fit = fit_posterior(problem, priors, settings)
        fit.record |= {"simulated": truth is not None, "data_credit": data.attrs.get("credit")}
        saved = fit._files(output.folder / "fit.nc")
        truth = truth and by_element(problem.parameters, truth, strict=False)
        try:
            mapped = store.load("geometry")
            explored = Geometry.from_arrays(mapped).explored if mapped else None
            summary, texts, record = _results(fit, explored, policies, truth, executor)
        except BaseException:  # The posterior is worth having without them.
            output.publish({}, None, saved)
            raise
        texts |= {"simulated.csv": to_csv(data)} if truth else {}
        record |= {"policies": study.policies, "seconds": time.perf_counter() - began}
        output.publish(texts, record, saved)
    conclude_fit(fit, summary, record["findings"], output.folder)
    return status(fit.converged)


def _results(
    fit: "Fit",
    explored: "Explored | None",
    policies: Mapping[str, Policy] | None,
    truth: Mapping[str, float] | None,
    executor: Any,
) -> tuple[pd.DataFrame, dict[str, str], dict[str, Any]]:
    """What follows from a posterior: its summary, the files' texts by name, and the run's record."""
    from bayes_dcdp.report.html import page, summary_of
    from bayes_dcdp.report.policies import run_policies

    print("Maximising the likelihood and writing the report", file=sys.stderr)
    estimate = maximum_beside(fit, executor, explored)
    experiments = run_policies(fit, policies, executor, strict=False)
    for name, why in experiments.refused.items():
        warn(f"The policy {name!r} was not run. {why}")
    summary, checks = summary_of(fit, estimate, truth), dc.check(fit)
    texts = {
        "summary.csv": to_csv(summary.reset_index()),
        "report.html": page(fit, checks, estimate, truth, experiments),
    }
    if policies and experiments.tables:
        texts["policies.csv"] = policies_csv(experiments.tables)

    record: dict[str, Any] = fit.record | {
        "converged": fit.converged,
        "loglik": None,
        "findings": checks.reset_index().to_dict("records"),
    }
    if estimate is not None:
        record |= estimate_record(estimate)
        record["gradients"] += estimate.gradients
        for message in estimate.warnings:
            warn(message)
    return summary, texts, record


def fit(arguments: Namespace) -> int:
    study = study_from(arguments)
    with _fit_output(arguments, study) as output:
        return _fit(arguments, study, output, study.build_model(), study.read_data(), None)


def demo(arguments: Namespace) -> int:
    study = study_from(arguments)
    seed = study.sampler.setdefault("seed", 1)
    check_count("seed", seed, 0)
    with _fit_output(arguments, study, "simulated.csv") as output:
        example = study.build_model().demo(seed)
        study.fixed = {name: example.truth[name] for name in example.fixed} | study.fixed
        if example.draws:
            study.sampler.setdefault("draws", example.draws)
        return _fit(arguments, study, output, example.model, example.data, example.truth)


def mle(arguments: Namespace) -> int:
    study = study_from(arguments)
    names = ["estimate.nc", "estimate.microdata.h5", "summary.csv"]
    with results_folder(study.out, names, arguments.overwrite) as output:
        estimate = _mle(arguments, study, output)
    conclude_estimate(estimate, output.folder)
    return status(estimate.converged)


def _mle(arguments: Namespace, study: Study, output: Output) -> "Estimate":
    model, data, seed = study.build_model(), study.read_data(), study.sampler.get("seed", 0)
    if arguments.minimum_distance and any(study.sampling.values()):
        raise InputError(
            "Minimum distance takes no survey weights, clusters or strata. Drop one or the other."
        )
    with executor_at(arguments.scheduler) as executor:
        if arguments.minimum_distance:
            estimate = dc.minimum_distance(
                model,
                data,
                fixed=study.fixed,
                starts=arguments.starts,
                seed=seed,
                executor=executor,
            )
        else:
            estimate = dc.mle(
                model,
                data,
                fixed=study.fixed,
                **study.sampling,
                method=arguments.method,
                starts=arguments.starts,
                seed=seed,
                executor=executor,
            )
    posterior = pd.DataFrame(
        index=estimate.table.index,
        columns=["mean", "sd", "q05", "q95", "ess_bulk", "r_hat"],
        dtype=float,
    )
    record = {
        "model": model.name,
        "options": portable_options(model),
        "seed": seed,
        "divergences": 0,
        "data_credit": data.attrs.get("credit"),
    }
    record |= {
        key: getattr(estimate, key)
        for key in ("data_hash", *study.sampling, "fixed", "notes", "gradients", "seconds")
    }
    record |= estimate_record(estimate) | {"versions": versions(), "policies": study.policies}
    record |= {"method": estimate.method, "converged": estimate.converged}
    estimate.record["data_credit"] = record["data_credit"]
    summary = to_csv(posterior.join(estimate.table).reset_index())
    output.publish({"summary.csv": summary}, record, estimate._files(output.folder / "estimate.nc"))
    return estimate


def calibrate(arguments: Namespace) -> int:
    study = study_from(arguments)
    if study.weights is not None:
        raise InputError(
            f"The simulated samples would not be weighted by {study.weights!r}, so they would not "
            "test this study's intervals. Leave `weights` out to calibrate the unweighted fit."
        )
    if study.cluster is not None or study.strata is not None:
        raise InputError(
            "The simulated people would be independent, so they would not test this study's "
            "intervals. Leave `cluster` and `strata` out to calibrate the plain fit."
        )
    names = ("draws", "tune", "chains", "seed", "target_accept")
    settings = {key: value for key, value in study.sampler.items() if key in names}
    folder = results_folder(study.out, ["replications.csv", "summary.csv"], arguments.overwrite)
    with folder as output, executor_at(arguments.scheduler) as executor:
        model = study.build_model()
        data = (
            study.read_data()
            if study.data
            else model.simulate(model.published(), n=arguments.n, seed=0)
        )
        calibration = dc.calibrate(
            model, data, priors=study.all_priors(), fixed=study.fixed, replications=arguments.replications,
            truth=model.published() if arguments.recover else None, executor=executor, **settings,
        )  # fmt: skip
        texts = {
            "replications.csv": to_csv(calibration.replications),
            "summary.csv": to_csv(calibration.summary().reset_index()),
        }
        output.publish(texts, calibration.record | {"converged": calibration.converged})
    print(calibration)
    return status(calibration.converged)
