"""The search's last stage: large simulations near the mode, pooled until the guards pass."""

from dataclasses import asdict, replace
from functools import partial

import numpy as np

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.models.volunteering.coefficients import Line
from bayes_dcdp.models.volunteering.likelihoods import guards, nonlinearity, scores
from bayes_dcdp.models.volunteering.likelihoods.linearised import Linearised
from bayes_dcdp.models.volunteering.likelihoods.measure import measure
from bayes_dcdp.models.volunteering.likelihoods.walk import Walk
from bayes_dcdp.models.volunteering.parameters import COSTS, ELEMENTS

FIRST_ROUND = 5  # Its number among the steps that a checkpoint keeps.
_FOLDS = 8
_TOO_FAR_TO_POOL, _TOO_FAR_IF_PRECISE = 4.0, 1.5  # S.d. of the estimates.
_EARLY_ROUNDS = 3  # Noise alone can pass the lower limit, so only these rounds use it.
_REACH = 0.1  # Large simulations can be trusted with longer steps in the exponent.
_LONGEST_STEP = 0.75  # Prior s.d.
_COLDEST = 0.25  # As a share of the option's temperature.


def _with_held(line: Line, anchor: Values) -> Line:
    """The free elements, and then those held inside their bounds, for the score test."""
    with np.errstate(divide="ignore"):
        inside = np.isfinite(Line(ELEMENTS, line.base, []).of(anchor))
    held = [name for name, kept in zip(ELEMENTS, inside) if kept and name not in line.names]
    return Line([*line.names, *held], line.base, [*line.names, *COSTS])


class _Pool:
    """Rounds of simulation, taken as if all were at their mean anchor.

    `weight` is the prior's: 1 for the posterior's mode, and next to nothing for the maximum.
    """

    def __init__(self, walk: Walk, whole: Line, temperature: float, weight: float) -> None:
        self.walk, self.whole, self.temperature, self.weight = walk, whole, temperature, weight
        self.anchors: list[np.ndarray] = []
        self.sums: scores.Sums | None = None
        self.nonlinearity: np.ndarray | float = 0.0
        self.is_widened = weight != 1 or walk.model.reweighted > 0  # Neither of those needs it.

    def add(self, number: int, anchor: Values, variances: np.ndarray) -> None:
        model, search = self.walk.model, self.walk.search
        seed = [search.seed, 3, self.weight == 1, number]
        wanted = scores.Simulation(
            anchor,
            self.temperature,
            model.look_ahead_draws,
            model.histories,
            _FOLDS,
            variances,
            seed,
        )
        simulate = partial(scores.simulate, self.walk.sample, self.whole, wanted, search.executor)
        saved = search.kept(FIRST_ROUND + number, lambda: asdict(simulate()))
        self.sums = scores.Sums(**saved).plus(self.sums)
        self.anchors.append(self.walk.line.of(anchor))
        self.centre = self.walk.line.values(np.mean(self.anchors, axis=0))
        self.prior = self.walk.prior_at(self.centre)

    def measured(self) -> Linearised:
        assert self.sums is not None
        line = self.walk.line
        held = self.whole.at[len(line.names) :]
        local = measure(
            self.sums,
            self.walk.sample,
            line,
            held,
            self.centre,
            self.prior,
            self.weight,
            self.nonlinearity,
        )
        return replace(
            local, seed=np.array([self.walk.search.seed]), temperature=np.array(self.temperature)
        )

    def widen(self) -> None:
        """Twice, since wider intervals reach further from the anchor."""
        for _ in range(2):
            self.nonlinearity = nonlinearity.mean_square(
                self.walk.sample,
                self.walk.model.look_ahead_draws,
                self.measured(),
                self.prior.precision,
            )
        self.is_widened = True

    def step(self, local: Linearised) -> np.ndarray:
        """Newton's, damped by the noise.

        Where noise hides the information, the estimate of that can be zero. An undamped step would
        then go all the way to the prior's centre, whatever the data say.
        """
        assert self.sums is not None
        noise = scores.covariance_of(self.sums.jackknife()[0][..., : len(local.anchor)])
        gradient, curvature = local.gap @ local.jacobian, local.jacobian.T @ local.jacobian
        return self.prior.step(gradient, curvature + noise, _LONGEST_STEP, self.weight)


def pool_rounds(
    walk: Walk, anchor: Values, variances: np.ndarray, temperature: float, weight: float
) -> Linearised:
    """Add rounds until the guards that they can help all pass, or the rounds run out."""
    model, whole = walk.model, _with_held(walk.line, anchor)
    walk, may_move = replace(walk, reach=_REACH), model.anchors > 1
    pool = _Pool(walk, whole, temperature, weight)

    def is_settled(local: Linearised) -> bool:
        return guards.is_precise(local) and (not may_move or guards.anchor(local).passed)

    for number in range(model.rounds):
        pool.add(number, anchor, variances)
        local = pool.measured()
        if not pool.is_widened and (is_settled(local) or number == model.rounds - 1):
            walk.search.say("Measuring how far the model is from linear")
            pool.widen()
            local = pool.measured()
        distance = np.abs(local.distance).max()
        walk.search.say(
            f"Round {number + 1}: the mode is {distance:.1f} s.d. from the anchor, and simulation "
            f"noise is up to {local.noise.max():.2f} s.d. and {local.noise_share:.0%} of the curvature"
        )
        can_cool = pool.temperature > _COLDEST * model.temperature
        too_smooth = is_settled(local) and can_cool and not guards.smoothing(local).passed
        if is_settled(local) and not too_smooth:
            break
        variances = local.variances / local.variances.mean() + 0.5 * variances / variances.mean()
        step = pool.step(local)
        sd = np.sqrt(np.diag(local.covariance(weight * pool.prior.precision)))
        one_is_enough = len(pool.anchors) == 1 and guards.is_precise(local)
        is_cheap_to_repeat = one_is_enough and number < _EARLY_ROUNDS
        furthest = _TOO_FAR_IF_PRECISE if is_cheap_to_repeat else _TOO_FAR_TO_POOL
        begins_again = too_smooth or (may_move and np.abs(step / sd).max() > furthest)
        if may_move:
            # Past the mode, so that the mean anchor catches up with it.
            overshoot = 1 if begins_again else min(1 + len(pool.anchors) / 4, 2)
            anchor = walk.moved(pool.centre, pool.prior, overshoot * step)
        if begins_again:
            pool = _Pool(walk, whole, pool.temperature / (2 if too_smooth else 1), weight)
    return local
