"""Whether she works, and what the couple then spends, given both options of a period."""

from bayes_dcdp.models.labour_supply.life_cycle.kernels import period as p
from bayes_dcdp.models.labour_supply.life_cycle.kernels import world as w
from bayes_dcdp.models.labour_supply.life_cycle.kernels.period import Period
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Kernel, inlined, loop
from bayes_dcdp.solvers.lanes import WIDTH, Lanes, add_to, load, store, where_negative

SMOOTHING = 0.15
_LEAST_GAIN = 1e-9


@inlined
def logistic(x: Lanes) -> Lanes:
    return 1.0 / (1.0 + lanes.exp(0.0 - x))


@inlined
def pooled_chance(merit: Lanes) -> Lanes:
    """Of working, where `merit` is the gain over the cost."""
    return logistic(lanes.log(lanes.maximum(merit, 1e-12)) * (1 / SMOOTHING))


@loop
def pool(period: Period) -> None:
    """Both options have one λ, the gain is in dollars, and the budget holds on average."""
    given, home, work, outcome = period
    for row in range(home.shape[1] // WIDTH):
        price, cost = lanes.exp(0.0 - load(home[p.LOG_LAMBDA], row)), load(given[p.COST], row)
        extra = load(work[p.SPENDING], row) - load(home[p.SPENDING], row)
        gain = (load(work[p.UTILITY], row) - load(home[p.UTILITY], row)) * price - extra
        store(outcome[p.PRICE], row, price)
        store(outcome[p.MERIT], row, lanes.maximum(gain, _LEAST_GAIN) / cost)
    for row in range(home.shape[1] // WIDTH):
        works, at_home = pooled_chance(load(outcome[p.MERIT], row)), load(home[p.SPENDING], row)
        spent = at_home + works * (load(work[p.SPENDING], row) - at_home + load(given[p.COST], row))
        store(outcome[p.WORKS], row, works)
        store(outcome[p.SPENT_IF_IDLE], row, spent)
        store(outcome[p.SPENT_IF_WORKING], row, spent)


@loop
def pull_back_pool(period: Period, bar: Period) -> None:
    given, home, work, outcome = period
    for row in range(home.shape[1] // WIDTH):
        works, merit = load(outcome[p.WORKS], row), load(outcome[p.MERIT], row)
        price, cost = load(outcome[p.PRICE], row), load(given[p.COST], row)
        extra = load(work[p.SPENDING], row) - load(home[p.SPENDING], row)
        spent_bar = load(bar.outcome[p.SPENT_IF_IDLE], row) + load(
            bar.outcome[p.SPENT_IF_WORKING], row
        )
        works_bar = load(bar.outcome[p.WORKS], row) + spent_bar * (extra + cost)
        merit_bar = load(bar.outcome[p.MERIT], row)
        merit_bar += works_bar * works * (1.0 - works) / (SMOOTHING * merit)
        gain_bar = where_negative(2 * _LEAST_GAIN - merit * cost, merit_bar / cost, 0.0)
        extra_bar = spent_bar * works - gain_bar
        change = load(work[p.UTILITY], row) - load(home[p.UTILITY], row)
        add_to(bar.given[p.COST], row, spent_bar * works - gain_bar * merit)
        add_to(bar.work[p.SPENDING], row, extra_bar)
        add_to(bar.home[p.SPENDING], row, spent_bar - extra_bar)
        add_to(bar.work[p.UTILITY], row, gain_bar * price)
        add_to(bar.home[p.UTILITY], row, 0.0 - gain_bar * price)
        add_to(bar.home[p.LOG_LAMBDA], row, 0.0 - gain_bar * price * change)


@loop
def separate(period: Period) -> None:
    """Each option has its own budget."""
    given, home, work, outcome = period
    for row in range(home.shape[1] // WIDTH):
        store(outcome[p.SPENT_IF_IDLE], row, load(home[p.SPENDING], row))
        store(
            outcome[p.SPENT_IF_WORKING], row, load(work[p.SPENDING], row) + load(given[p.COST], row)
        )


@loop
def pull_back_separate(bar: Period) -> None:
    w.add(bar.outcome[p.SPENT_IF_IDLE], bar.home[p.SPENDING])
    w.add(bar.outcome[p.SPENT_IF_WORKING], bar.work[p.SPENDING])
    w.add(bar.outcome[p.SPENT_IF_WORKING], bar.given[p.COST])


@Kernel
def decide(scalars: Floats1, situations: Floats2) -> tuple[Floats2, Floats2, Floats2]:
    """The tables `home`, `work` and the pooled `outcome`, for whole rows of households.

    `situations` holds the log wage, log α, the cost, and log λ at home and at work.
    """
    period = p.make_period(situations.shape[1])
    given, home, work, outcome = period
    for row in range(situations.shape[1] // WIDTH):
        for field in range(p.GIVEN_BARS):
            store(given[field], row, load(situations[field], row))
        store(given[p.WAGE], row, lanes.exp(load(given[p.LOG_WAGE], row)))
        store(given[p.ALPHA], row, lanes.exp(load(given[p.LOG_ALPHA], row)))
        store(home[p.LOG_LAMBDA], row, load(situations[p.GIVEN_BARS], row))
        store(work[p.LOG_LAMBDA], row, load(situations[p.GIVEN_BARS + 1], row))
    p.solve_options(scalars.copy(), period)
    pool(period)
    return home, work, outcome
