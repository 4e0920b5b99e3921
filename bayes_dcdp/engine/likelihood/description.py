"""What a panel's likelihood explains, and what a reader of its results must be told."""

import numpy as np

from bayes_dcdp.core.printing import ROW
from bayes_dcdp.engine.likelihood.panel_likelihood import PanelLikelihood
from bayes_dcdp.errors import InputError


def explained(likelihood: PanelLikelihood) -> dict[str, str]:
    """The name of each term, by a description that is the same only for terms that are comparable."""
    model, panel = likelihood.model, likelihood.panel
    rows = likelihood.histories.row[likelihood.choices.at]
    parts = {"choices": "choices"} if not panel.reported[rows].all() else {}
    moving = [*likelihood.moves.seen(), *likelihood.first_draws.lotteries]
    for name in moving if model.fit_transitions else ():
        if name in model.shocks:
            parts[f"draws of {name}"] = name
        elif name in model.continuous:
            parts[f"moves of {name} (density)"] = name
        else:
            parts[f"moves of {name} among {', '.join(model.processes[name].labels)}"] = name
    for name in model.recorded_columns:
        if not np.isnan(panel.numbers(name)[rows]).all():
            parts[f"{name} (density)"] = name
    for name in likelihood.outcomes:
        parts[name if model.outcomes[name].distribution == "binary" else f"{name} (density)"] = name
    if not parts:
        needed = "both its wealth and a choice or consumption" if model.saves else "a choice"
        raise InputError(f"No row has {needed} to explain.")
    return parts


def notes_on(likelihood: PanelLikelihood) -> list[str]:
    model, panel, histories, notes = likelihood.model, likelihood.panel, likelihood.histories, []
    origins = likelihood.units.origins
    late = int((origins.time[origins.first] < origins.people[model.time]).sum())
    if late:
        unknown = "unseen traits" if model.entry_covariates else "types and unseen states"
        notes.append(
            f"{model.noun.counted(late)} entered late. The {unknown} of late entrants are weighed "
            "by the model's own probability of reaching their first rows."
        )
    if likelihood.units.interpolates:
        nodes = ", ".join(f"{name} from {n} values" for name, n in model.interpolated.items())
        notes.append(
            f"Log-likelihoods are interpolated over {nodes}, an approximation that dc.check measures."
        )
    if model.saves:
        lost = np.setdiff1d(np.flatnonzero(panel.in_data), histories.row[histories.weighed])
        if len(lost):
            notes.append(
                f"The likelihood leaves out {ROW.counted(len(lost))} with no wealth, or with a state "
                "that follows from a choice made without it being known."
            )
    if model.misclassification:
        _refuse_revealed_choices(likelihood)
    return notes


def _refuse_revealed_choices(likelihood: PanelLikelihood) -> None:
    """States that were built from the reported choices would confirm every report."""
    panel, histories = likelihood.panel, likelihood.histories
    confirmed = ~np.isin(histories.row, panel.last) & ~panel.reported[histories.row].all(axis=1)
    agree = panel.reported[histories.row, histories.choice][confirmed]
    goes_on = (~likelihood.model.stops).sum()
    if len(agree) and agree.all() and goes_on > 1 and likelihood.model.states:
        raise InputError(
            "The state columns confirm every reported choice, as they would if they were built from "
            "those reports, and misclassification would be estimated at zero. Drop them, or mark the "
            "states hidden=True. If they are true, leave out misclassification."
        )
