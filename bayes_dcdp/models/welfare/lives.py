"""Lives from given first rows: simulated, or averaged exactly over types, shocks and births."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_dcdp.core.mixture import draw_categories
from bayes_dcdp.core.parameters import Tensors, Values, shapes_of
from bayes_dcdp.models.welfare.options import WelfareOptions
from bayes_dcdp.models.welfare.parameters import parameters_of
from bayes_dcdp.models.welfare.solver import Solver
from bayes_dcdp.models.welfare.women import AGES, CHOICES, TRAITS
from bayes_dcdp.ops.evaluate import interpret_named


class Lives:
    def __init__(self, model: WelfareOptions, women: pd.DataFrame) -> None:
        self.model, self.women = model, women
        self.solver = Solver(model, women, interpolate=model.accuracy == "fast")
        self._shape = (3, len(self.solver.space), len(self.solver.groups))

    @cached_property
    def _solution(self) -> Callable[[Values], list[np.ndarray]]:
        solver = self.solver
        state, group = np.indices(self._shape[1:]).reshape(2, -1)

        def build(params: Tensors) -> list:
            payoffs, gaps = solver.at(params, state, group, self.model.nodes[:2])
            shares = solver.log_shares(params, np.arange(len(self.women)))
            tables = [part.reshape(self._shape) for part in (*payoffs, *gaps)]
            births, shocks = solver.births(params), solver.shocks(params)
            return [*tables, births, shares, shocks, solver.state_payoffs(params)]

        return interpret_named(shapes_of(parameters_of(self.model.agent)), build)

    def simulate(self, values: Values, rng: np.random.Generator) -> pd.DataFrame:
        """Each woman through her `last_age`, or to the horizon. She draws shocks every year."""
        solver, women, count = self.solver, self.women, len(self.women)
        welfare, log_wage, home, gap0, gap2, births, shares, *_ = self._solution(values)
        kind, state = draw_categories(np.exp(shares.T), rng.random(count)), solver.state
        last, rho = women.get("last_age", AGES[-1]), values["shock_correlation"]
        years = []
        for step in range(AGES[-1] - women["age"].min() + 1):
            at = (kind, state, solver.group)
            first, second, third = rng.standard_normal((3, count))
            wage = np.exp(log_wage[at] + values["wage_sd"] * second)
            on_welfare = welfare[at] + gap0[at] + values["welfare_sd"] * first
            home_shock = values["home_sd"] * (rho * first + np.sqrt(1 - rho**2) * third)
            choice = np.argmax([on_welfare, wage, home[at] + gap2[at] + home_shock], axis=0)
            years.append((state, choice, wage, women["age"] + step <= last))
            birth = rng.random(count) < births[state, choice]
            ahead = solver.space.target[state, choice, birth.astype(int)]
            state = np.where(ahead < 0, state, ahead)
        state, choice, wage, seen = (np.transpose(part) for part in zip(*years))
        woman, state, choice = np.nonzero(seen)[0], state[seen], choice[seen]
        columns = {
            "id": women["id"].to_numpy()[woman],
            "age": solver.x["age"][state],
            "choice": np.array(CHOICES)[choice],
            "wage": np.where(choice == 1, wage[seen].round(2), np.nan),
            "children": solver.x["children"][state],
            "experience": solver.x["experience"][state],
            "previous_choice": np.array(CHOICES)[solver.x["previous"][state]],
        }
        return pd.DataFrame(columns | {name: women[name].to_numpy()[woman] for name in TRAITS})

    def expectations(self, values: Values) -> pd.DataFrame:
        """For each woman through 34: % of years in each activity, and utility discounted by δ alone.

        `flow` sums the yearly payoffs, shocks included, and `terminal` is the value at 35.
        """
        solver, space = self.solver, self.solver.space
        *tables, births, shares, shocks, state_payoff = self._solution(values)
        welfare, log_wage, home, gap0, gap2 = tables
        best, odds = solver.best_and_odds([welfare + gap0, log_wage, home + gap2], shocks)
        # Backwards, as [quantities, types, states, groups]: years at each choice, flow, terminal.
        ahead = np.concatenate([odds, [best - odds[0] * gap0 - odds[2] * gap2, 0 * best]])
        ahead[:, :, solver.ended] = 0
        ahead[4][:, solver.ended] = state_payoff[solver.ended, :1]
        rate = np.array([1, 1, 1, values["discount"], values["discount"]])[:, None, None, None]
        for start, stop in reversed(list(zip(space.start[:-2], space.start[1:-1]))):
            for d in range(3):
                same, born = (ahead[:, :, space.target[start:stop, d, b]] for b in range(2))
                expected = same + births[start:stop, d, None] * (born - same)
                ahead[:, :, start:stop] += rate * odds[d, :, start:stop] * expected
        totals = (ahead[:, :, solver.state, solver.group] * np.exp(shares)).sum(axis=1)
        totals[:3] *= 100 / (AGES[-1] + 1 - self.women["age"].to_numpy())
        found = pd.DataFrame(totals.T, self.women["id"], [*CHOICES, "flow", "terminal"])
        return found.assign(**{f"type{k + 1}": share for k, share in enumerate(np.exp(shares))})
