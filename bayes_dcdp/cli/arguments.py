"""The command line's grammar. It imports nothing heavy, so `--help` is instant."""

import argparse
from collections.abc import Callable
from typing import Any

from bayes_dcdp import __version__
from bayes_dcdp.models import BUILT_IN

_MODEL = f"{', '.join(BUILT_IN)}, or FILE.py:NAME for a model of your own"
_DATA = "a text, Stata, SPSS, SAS, R, Excel or Parquet file, or dataset:NAME"
_FIT = "a fit.nc or estimate.nc, the folder of a fit or mle run, or the study.toml that made it"


def _repeated(command: Any, flag: str, metavar: str, text: str) -> None:
    command.add_argument(
        flag, action="append", default=[], metavar=metavar, help=f"{text}; repeats"
    )


def _own_model(command: Any, text: str) -> None:
    command.add_argument("--model", dest="own_model", metavar="FILE.py:NAME", help=text)


def _saved(command: Any) -> None:
    command.add_argument("fit", metavar="FIT", help=_FIT)
    _own_model(command, "if the model is your own")
    _data(command, "the data that were fitted, if their microdata file is not beside the fit")


def _policies(command: Any) -> None:
    group = command.add_mutually_exclusive_group()
    _repeated(group, "--policy", "NAME", "one to report; by default the study's, or the quick ones")
    group.add_argument("--no-policies", action="store_true", help="report none")


def _weights(command: Any) -> None:
    command.add_argument("--weights", metavar="COLUMN", help="each person's survey weight")
    command.add_argument("--cluster", metavar="COLUMN", help="groups people who may share shocks")
    command.add_argument("--strata", metavar="COLUMN", help="each person's sampling stratum")


def _model(command: Any, study: bool = False, default: str | None = None) -> None:
    text = f"{_MODEL}, or a study.toml" if study else _MODEL
    text += f" (default: {default})" if default else ""
    command.add_argument("model", nargs="?" if default else None, default=default, help=text)
    if study:
        _own_model(command, "a model of your own, to go with a study file")
    _repeated(command, "--option", "NAME=VALUE", "set a model option")
    _repeated(
        command, "--fix", "NAME=VALUE", "hold a parameter, or an element such as 'name[label]'"
    )


def _data(command: Any, text: str = _DATA) -> None:
    group = command.add_argument_group("data")
    group.add_argument("--data", metavar="FILE", help=text)
    _repeated(group, "--column", "YOURS=OURS", "rename a column")
    _repeated(group, "--code", "COLUMN:YOURS=OURS", "recode a value")
    group.add_argument(
        "--missing", metavar="LIST", help="missing codes, as in --missing=-1,-2; or none"
    )
    group.add_argument("--encoding", help="of a text file that is not UTF-8 or UTF-16")
    group.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, if in doubt"
    )
    group.add_argument("--sheet", help="of a workbook")


def _out(command: Any, metavar: str = "DIR", required: bool = False) -> None:
    command.add_argument("--out", metavar=metavar, required=required, help="where to write")
    command.add_argument("--overwrite", action="store_true", help="replace earlier results")


def _run(command: Any) -> None:
    command.add_argument("--seed", type=int, help="the same seed gives the same result")
    command.add_argument(
        "--scheduler", metavar="ADDRESS", help="of a Dask cluster; by default local cores"
    )


def _sampler(command: Any) -> None:
    group = command.add_argument_group("sampling")
    group.add_argument("--draws", type=int, help="per chain")
    group.add_argument("--tune", type=int, help="warm-up iterations per chain")
    group.add_argument("--chains", type=int, help="how many chains")
    group.add_argument("--target-accept", type=float, help="nearer to 1 gives shorter steps")
    _repeated(group, "--prior", "NAME=PRIOR", "as in 'discount=Beta(8, 2)'")
    _repeated(group, "--prior-file", "FILE", "a prior that to-prior wrote")
    _repeated(group, "--paper-prior", "PAPER:NAME", "one that the priors command lists")
    _run(command)


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="bayes-dcdp", description="Bayesian estimation of dynamic structural models."
    )
    top.add_argument("--version", action="version", version=__version__)
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, text: str) -> Any:
        return commands.add_parser(name, help=text, description=text, allow_abbrev=False)

    _add_estimation(add)
    _add_saved_fits(add)
    _add_models(add)
    return top


def _add_estimation(add: Callable[[str, str], Any]) -> None:
    demo = add("demo", "Simulate a small sample at the published estimates, and fit it.")
    _model(demo, default=next(iter(BUILT_IN)))
    fit = add("fit", "Sample the posterior; write fit.nc, summary.csv, run.json and report.html.")
    _model(fit, study=True)
    _data(fit)
    _weights(fit)
    for command in (demo, fit):
        _out(command)
        _sampler(command)
        _policies(command)
        command.add_argument("--resume", action="store_true", help="complete an interrupted run")

    mle = add("mle", "Maximise the likelihood; write estimate.nc, summary.csv and run.json.")
    _model(mle, study=True)
    _data(mle)
    _weights(mle)
    _out(mle)
    _run(mle)
    mle.add_argument("--starts", type=int, default=4, help="how many searches (default: 4)")
    estimator = mle.add_mutually_exclusive_group()
    estimator.add_argument(
        "--method",
        choices=["full", "hotz_miller", "npl"],
        default="full",
        help="a two-step estimator in place of the full solution",
    )
    estimator.add_argument(
        "--minimum-distance", action="store_true", help="use the paper's three stages instead"
    )

    calibrate = add(
        "calibrate", "Fit many simulated copies of the data and count how often intervals cover."
    )
    _model(calibrate, study=True)
    _data(calibrate)
    _out(calibrate)
    _sampler(calibrate)
    calibrate.add_argument(
        "--n", type=int, default=200, help="people to simulate without --data (default: 200)"
    )
    calibrate.add_argument("--replications", type=int, default=100, help="default: 100")
    calibrate.add_argument(
        "--recover",
        action="store_true",
        help="simulate at the published estimates, not from the prior",
    )


def _add_saved_fits(add: Callable[[str, str], Any]) -> None:
    check = add("check", "Say what in a saved fit can be trusted.")
    _saved(check)
    _repeated(check, "--profile", "NAME", "set a parameter against its profile likelihood")
    _repeated(check, "--against", "FIT", "compare with another fit by LOO")

    counterfactual = add("counterfactual", "Print outcomes without and with a policy, as CSV.")
    _saved(counterfactual)
    change = counterfactual.add_mutually_exclusive_group()
    _repeated(change, "--policy", "NAME", "one of the model's or the study's")
    _repeated(change, "--set", "NAME=VALUE", "change a parameter, option or covariate")
    _repeated(counterfactual, "--by", "COLUMN", "give outcomes by period, or by a column's values")
    dates = counterfactual.add_argument_group("dates, in the model's periods")
    dates.add_argument("--start", type=int, help="the first in which the policy applies")
    dates.add_argument("--announced", type=int, help="when people hear of it; by default its start")
    dates.add_argument("--end", type=int, help="the last in which it applies")
    dates.add_argument("--periods", type=int, help="how many each person is followed for")
    dates.add_argument(
        "--from-last-row", action="store_true", default=None, help="start everyone at her last row"
    )
    counterfactual.add_argument("--draws", type=int, default=200, help="default: 200")
    _run(counterfactual)

    report = add("report", "Write a saved fit's report again.")
    _saved(report)
    _policies(report)
    report.add_argument("--mle", action="store_true", help="find the MLE if the run kept none")
    _out(report, "FILE")

    table = add("table", "Print fits and estimates side by side, for a paper.")
    table.add_argument("fits", nargs="+", metavar="FIT", help=_FIT)
    table.add_argument(
        "--format",
        type=str.lower,
        choices=["markdown", "latex", "longtable", "html", "text", "excel", "xlsx"],
        help="by default the one that --out ends in, or else markdown",
    )
    table.add_argument("--policy", metavar="NAME", help="show its effects, not the parameters")
    _own_model(table, "for --policy, if the model is your own")
    _data(table, "for --policy, if the microdata file is not beside the fit")
    _repeated(table, "--title", "TEXT", "a column's heading, one for each FIT")
    _repeated(table, "--parameter", "NAME[=LABEL]", "show only these, in this order")
    table.add_argument("--mle", action="store_true", help="add the MLE that each fit kept")
    table.add_argument("--sd", action="store_true", help="posterior s.d. in place of intervals")
    table.add_argument("--digits", type=int, help="decimal places")
    _out(table, "FILE")

    to_prior = add("to-prior", "Write a saved fit's posterior as a prior for another study.")
    _saved(to_prior)
    to_prior.add_argument("names", nargs="*", help="parameters or elements; by default all")
    to_prior.add_argument("--widen", type=float, default=1.0, help="multiplies the spread")
    _out(to_prior, "FILE", required=True)


def _add_models(add: Callable[[str, str], Any]) -> None:
    loglik = add("loglik", "Print each person's log-likelihood at the published estimates.")
    _model(loglik, study=True)
    _data(loglik)

    simulate = add("simulate", "Write data simulated at the published estimates.")
    _model(simulate)
    simulate.add_argument("--n", type=int, default=500, help="how many people (default: 500)")
    simulate.add_argument("--seed", type=int, help="the same seed gives the same data")
    _out(simulate, "FILE", required=True)

    _model(add("replicate", "Print the paper's figures beside ours, misses included."))
    describe = add("describe", "Print a model's columns, options, parameters, priors and policies.")
    _model(describe, study=True)
    _data(describe)

    add("priors", "List the priors taken from the papers.")
