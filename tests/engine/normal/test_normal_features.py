"""Normal shocks with the other features, drawn in combination, against a plain implementation."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from normal_models import SHOCKS, TRUTH, covariance, people, trades
from plain_normal import PlainNormal
from scipy import stats

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import as_values, by_element
from bayes_dcdp.engine.normal.solver import NormalSolver
from bayes_dcdp.engine.solver import Entrants, Situations
from bayes_dcdp.inference.posterior.likelihood import Likelihood
from bayes_dcdp.inference.posterior.space import Space

FEATURES = [
    "luck", "mood", "price", "survival", "offer", "rules", "types", "curve", "tax", "bequest", "endless",
]  # fmt: skip
AGENTS = {"exponential": 1.0, "sophisticated": 0.6, "naive": 1.0, "partly_naive": 0.8}
MOODS, PRICES, TAXES = [[0.7, 0.3], [0.2, 0.8]], [-0.4, 0.0, 0.4], [0.0, 0.3, 0.1]
VALUES = TRUTH | {
    "learning": 0.6, "mood_from_0": MOODS[0], "mood_from_1": MOODS[1], "price_mean": 0.1,
    "price_persistence": 0.5, "price_sd": 0.3, "hazard": 0.1, "arrival": 0.6, "bequest": 0.7,
    "money": 1.5, "present_bias": 0.6, "naivety": 0.5, "type_shares": [0.4, 0.6],
}  # fmt: skip


@dataclass(frozen=True)
class Design:
    """One model, written once for the library and once for `PlainNormal`."""

    features: frozenset[str]
    agent: str

    def __getattr__(self, name):
        if name not in FEATURES:
            raise AttributeError(name)
        return name in self.features and not (name in ("tax", "bequest") and self.endless)

    @property
    def discount(self):
        return 0.5 if self.endless else 0.9

    def model(self):
        def trade(x, p):
            cost = x.fee + (x.tax if self.tax else 0) + (x.price if self.price else 0)
            return (p.money * pt.log(0.5 + x.wage) if self.curve else 0) - cost

        def learn(x):
            return np.minimum(x.skill + x.chose("trade") * (x.luck if self.luck else 1), 2)

        def luck(x, p):
            return [1 - p.learning / (1 + x.skill), p.learning / (1 + x.skill)]

        def may_labour(x):
            return x.skill < (1 + (x.fee > 0.1) + x.type if self.rules else 2)

        states = {"skill": dc.State(range(3), start=0, next=learn)}
        states |= {"mood": dc.Markov([0, 1], start=0)} if self.mood else {}
        states |= {"price": dc.AR1(PRICES, binned=False, start=0.0)} if self.price else {}
        shares = {"learning": self.luck, "hazard": self.survival, "arrival": self.offer}
        sizes = {"pay": True, "growth": True, "bequest": self.bequest, "money": self.curve}
        offer = dc.Offer(["trade"], lambda x, p: p.arrival, needed=lambda x: x.skill < 2)
        wages = {"trade": SHOCKS.wages["trade"], "labour": lambda x, p: p.pay}
        return dc.DynamicModel(
            periods=None if self.endless else range(3),
            covariates=["fee"],
            states=states,
            utility={
                "trade": trade,
                "home": lambda x, p: p.taste + (0.5 * x.mood if self.mood else 0),
                "labour": 0,
            },
            feasible={"labour": may_labour},
            shocks={"luck": dc.Shock([0, 1], luck)} if self.luck else {},
            survival=(lambda x, p: 1 - p.hazard * (1 + x.chose("home"))) if self.survival else None,
            offers=[offer] if self.offer else [],
            foreseen={"tax": TAXES} if self.tax else {},
            terminal_value=(lambda x, p: p.bequest * x.skill) if self.bequest else None,
            types=dc.Types(2) if self.types else None,
            parameters={name: "Beta(2, 2)" for name, used in shares.items() if used}
            | {name: "Normal(0, 2)" for name, used in sizes.items() if used}
            | {"taste": dc.Parameter("Normal(0, 2)", by_type=self.types)},
            normal_shocks=replace(SHOCKS, wages=wages, nodes=256),
            agent=self.agent,
            fit_transitions=False,
        )

    def values(self, model):
        values = VALUES | {"discount": self.discount, "taste": [0.8, 1.6] if self.types else 0.8}
        return {name: values[name] for name in model.all_parameters}

    def _moves(self, state, choice):
        skill, mood, price = state
        learns = (choice == 0) * (0.6 / (1 + skill) if self.luck else 1.0)
        alive = 1 - 0.1 * (1 + (choice == 1)) if self.survival else 1
        below = stats.norm.cdf([-np.inf, -0.2, 0.2, np.inf], 0.1 + 0.5 * (price - 0.1), 0.3)
        return [
            (alive * a * b * c, (new_skill, new_mood, new_price))
            for a, new_skill in [(1 - learns, skill), (learns, min(skill + 1, 2))]
            for b, new_mood in (zip(MOODS[mood], [0, 1]) if self.mood else [(1, 0)])
            for c, new_price in (zip(np.diff(below), PRICES) if self.price else [(1, 0.0)])
        ]

    def plain(self, fee, own_type):
        moves = cache(self._moves)

        def rewards(t, state):
            skill, mood, price = state
            cost = fee + price + (TAXES[t] if self.tax else 0)
            trade = (lambda wage: 1.5 * np.log(0.5 + wage) - cost) if self.curve else -cost
            now = [(trade, -0.1 + 0.2 * skill), (0.8 + 0.8 * own_type + 0.5 * mood, None), (0, 0.3)]
            count = 2 + (skill < (1 + (fee > 0.1) + own_type if self.rules else 2))
            return {j: (*now[j], moves(state, j)) for j in range(count)}

        def menus(t, state):
            return [(0.6, ()), (0.4, (0,))] if self.offer and state[0] < 2 else [(1.0, ())]

        bias = 1.0 if self.agent == "exponential" else 0.6
        return PlainNormal(
            rewards, 11 if self.endless else 2, covariance(), self.discount, bias,
            AGENTS[self.agent], menus, lambda state: 0.7 * state[0] * self.bequest, draws=2**13,
        )  # fmt: skip


def drawn_design(seed):
    rng = np.random.default_rng(seed)
    features = frozenset(name for name in FEATURES if rng.random() < 0.5)
    return Design(features, list(AGENTS)[seed % 4])


def assert_gradient_along_a_line(problem, values):
    likelihood = Likelihood(problem, Space(problem.parameters, {}))
    x = likelihood.space.unconstrain(by_element(problem.parameters, values, True))
    for step in 1e-5 * np.random.default_rng(0).normal(size=(2, len(x))):
        rise = likelihood(x + step)[0] - likelihood(x - step)[0]
        assert likelihood(x)[1] @ step == pytest.approx(rise / 2, rel=1e-4, abs=1e-8)


@pytest.mark.parametrize(
    "design",
    [
        Design(frozenset(FEATURES) - {"endless", "price"}, "naive"),
        Design(frozenset(["endless", "luck", "price", "offer"]), "partly_naive"),
        *(pytest.param(drawn_design(seed), marks=pytest.mark.slow) for seed in range(16)),
    ],
    ids=lambda design: "-".join([design.agent, *sorted(design.features)]),
)
def test_against_a_plain_implementation(design):
    model, fees, plain = design.model(), [0.0, 0.3], cache(design.plain)
    values, shares = design.values(model), [0.4, 0.6] if design.types else [1.0]
    start = 0, (0, 0, 0.0)

    def row_likelihood(row, own_type):
        state = row.skill, getattr(row, "mood", 0), getattr(row, "price", 0.0)
        choice, t = model.index_of(row.choice), 0 if design.endless else row.period
        solver = plain(row.fee, own_type)
        if choice not in solver.rewards(t, state):
            return 0.0
        return solver.likelihood(t, state, choice, row.wage, [0.3, np.nan, 0.4][choice])

    def person_likelihood(rows):
        by_type = [[row_likelihood(r, k) for r in rows.itertuples()] for k in range(len(shares))]
        return np.prod(by_type, axis=1) @ shares

    crowd = pd.DataFrame({"fee": np.resize(fees, 20_000)})
    lives = model.simulate(values, people=crowd, periods=3, seed=0)
    data = lives[lives["id"] <= 8].copy()
    data.loc[::3, "wage"] = np.nan
    problem, checked = model.bind(data), as_values(model.all_parameters, values)
    expected = [np.log(person_likelihood(rows)) for _, rows in data.groupby("id")]
    np.testing.assert_allclose(model.loglik(values, data), expected, atol=0.05)
    assert_gradient_along_a_line(problem, values)

    first = lives.loc[lives["period"] == 0, "choice"].value_counts(normalize=True)
    for j, choice in enumerate(model.choices):
        by_group = [
            [plain(fee, k).likelihood(*start, j) for k in range(len(shares))] for fee in fees
        ]
        assert first[choice] == pytest.approx(np.mean(by_group @ np.array(shares)), abs=0.012)

    positions = np.array([[0, *[0][: design.mood], *[1][: design.price]]] * 2)
    entrants = Entrants(
        pd.DataFrame({"period": 0, "fee": fees}), positions, 2 * (not design.endless)
    )
    solver = NormalSolver(model, entrants)
    at = Situations(solver.space.entries.ravel(), solver.group.ravel())
    solution, solvers = (
        solver.solve(checked),
        [plain(f, k) for k in range(len(shares)) for f in fees],
    )
    utilities = [own.lifetime_utility(*start) for own in solvers]
    np.testing.assert_allclose(solution.lifetime_utility(at), utilities, atol=0.005)
    table, own = solution.decisions(at), solvers[-1]
    worth = own.now(*start).mean(axis=1) + own.bias * own.later(*start, own.value)[:, 0]
    np.testing.assert_allclose(table["value"][-1], worth, atol=0.005)
    probabilities = [own.likelihood(*start, j) for j in range(3)]
    np.testing.assert_allclose(table["probability"][-1], probabilities, atol=0.005)


def test_a_utility_that_adds_the_wage_itself_is_the_usual_model():
    data = trades().simulate(TRUTH, people=people(20), seed=0)
    exact = replace(SHOCKS, measurement_error=False, column="earnings")
    data, values = data.rename(columns={"wage": "earnings"}), dict(TRUTH)
    del values["wage_error_sd"]
    usual = trades(normal_shocks=exact)
    curved = usual.with_options(
        utility={"trade": lambda x, p: x.earnings - x.fee, "labour": lambda x, p: x.wage}
    )
    np.testing.assert_allclose(curved.loglik(values, data), usual.loglik(values, data), atol=0.02)


def test_a_tax_with_a_kink_gives_the_closed_form_of_selection():
    def net(wage, maximum=np.maximum):
        return wage - 0.4 * maximum(wage - 1.2, 0)

    model = dc.DynamicModel(
        periods=[0],
        states={},
        utility={"work": lambda x, p: net(x.wage, pt.maximum), "home": 1.5},
        parameters={},
        normal_shocks=dc.NormalShocks(wages={"work": 0.2}, correlated=False),
    )
    wage = np.array([0.3, 1.0, 1.2, 6.0, np.nan])
    choice = ["work"] * 4 + ["home"]
    data = pd.DataFrame({"id": range(5), "period": 0, "choice": choice, "wage": wage})
    offers, home = stats.lognorm(0.5, scale=np.exp(0.2)), stats.norm(1.5, 0.7)
    expected = offers.logpdf(wage) + home.logcdf(net(wage))
    expected[-1] = np.log(offers.expect(lambda wage: home.sf(net(wage))))
    values = {"wage_sd": 0.5, "shock_sd": 0.7, "discount": 0.9}
    # The spline rounds the kink itself, at which the third wage lies.
    assert (np.abs(model.loglik(values, data) - expected) < [1e-4, 1e-4, 0.01, 1e-4, 1e-4]).all()


def test_knots_go_with_random_states_offers_and_a_terminal_value():
    """The value is linear in skill, so that interpolation should make no difference."""
    full = trades(
        periods=14,
        states={
            "skill": dc.State(
                range(15), start=0, next=lambda x: x.skill + x.chose("trade") * x.luck
            ),
            "cycle": dc.AR1([-0.5, 0, 0.5], method="rouwenhorst", start=0),
        },
        shocks={"luck": dc.Shock([0, 1], lambda x, p: [0.02 * x.period, 1 - 0.02 * x.period])},
        utility={"home": lambda x, p: p.taste + x.cycle},
        feasible={"labour": lambda x: x.fee < 0.5},
        offers=[dc.Offer(["labour"], 0.5)],
        terminal_value=lambda x, p: 0.8 * x.skill,
        normal_shocks=replace(SHOCKS, nodes=128),
    )
    coarse = full.with_options(
        normal_shocks=replace(full.normal_shocks, knots={"skill": [3, 6, 9]})
    )
    values = TRUTH | {"growth": 0.0, "cycle_mean": 0, "cycle_persistence": 0.5, "cycle_sd": 0.1}
    data = coarse.simulate(values, people=people(6), seed=0)
    problem = coarse.bind(data)
    assert problem.solver.space.interpolates
    assert (coarse.loglik(values, data) - full.loglik(values, data)).abs().max() < 0.002
    assert_gradient_along_a_line(problem, values)


def test_a_misreported_choice_comes_with_a_wage_of_that_choice():
    model = dc.DynamicModel(
        periods=[0],
        states={},
        utility={"work": 0, "home": 1.5},
        parameters={},
        misclassification=True,
        normal_shocks=dc.NormalShocks(wages={"work": 0.2}, correlated=False),
    )
    values = {"wage_sd": 0.5, "shock_sd": 0.7, "discount": 0.9, "misclassification": 0.2}
    offers, home = stats.lognorm(0.5, scale=np.exp(0.2)), stats.norm(1.5, 0.7)
    stays = offers.expect(home.sf)

    def density(wage):
        return offers.pdf(wage) * (0.8 * home.cdf(wage) + 0.2 * stays)

    data = pd.DataFrame({"id": [1, 2], "period": 0, "choice": ["work", "home"], "wage": [2, None]})
    expected = np.log([density(2), 0.8 * stays + 0.2 * (1 - stays)])
    np.testing.assert_allclose(model.loglik(values, data), expected, atol=1e-4)
    lives, wages = model.simulate(values, n=40_000, seed=0), np.linspace(0.01, 15, 3000)
    assert (lives["wage"].notna() == (lives["choice"] == "work")).all()
    mean = wages @ density(wages) / density(wages).sum()
    assert lives["wage"].mean() == pytest.approx(mean, abs=0.02)


def test_with_no_horizon_a_discount_of_one_is_solved_only_if_life_ends():
    model = dc.DynamicModel(
        periods=None,
        states={},
        utility={"take": 0, "wait": -0.3},
        terminal=["take"],
        parameters={},
        normal_shocks=dc.NormalShocks(wages={"take": 0.0}, correlated=False),
    )
    values, once = {"wage_sd": 0.5, "shock_sd": 0.01, "discount": 1}, pd.DataFrame({"period": [0]})
    # McCall's reservation wage r: the expected gain above it pays for one more search.
    reservation = model.decisions(values, once).set_index("choice").loc["wait", "value"]
    gain = stats.lognorm(0.5).expect(lambda wage: wage - reservation, lb=reservation)
    assert gain == pytest.approx(0.3, abs=0.002)
    for changes in ({"utility": {"wait": 0.3}}, {"terminal": []}):
        with pytest.raises(dc.InputError, match="no finite solution"):
            model.with_options(**changes).decisions(values, once)
