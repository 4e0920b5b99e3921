"""One function per command. Heavy packages load only once the inputs have been read."""

from bayes_dcdp.cli.commands.estimation import calibrate, demo, fit, mle
from bayes_dcdp.cli.commands.models import describe, loglik, priors, replicate, simulate
from bayes_dcdp.cli.commands.saved_fits import check, counterfactual, report, table, to_prior

__all__ = [
    "calibrate", "check", "counterfactual", "demo", "describe", "fit", "loglik", "mle", "priors",
    "replicate", "report", "simulate", "table", "to_prior",
]  # fmt: skip
