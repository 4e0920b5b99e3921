"""What a model knows about its own posterior, and can tell the estimators."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Hints:
    """The value of `Problem.hints`. Every field is optional.

    Attributes:
        start: By element, where searches on these data begin, whatever the parameters declare.
        bend_axes: Elements along which the posterior curves; the ridge adds the first that it can.
        needs_walnuts: Whether plain NUTS is known to diverge.
        needs_flow: Whether the posterior bends in more directions than the ridge can follow.
        remedy_for_jumps: If the likelihood may jump in the parameters, what to do where it does.
        remedy_for_bias: If the likelihood leaves out some evidence, what to do where that biases it.
        when_refined: What to tell the user if the solver is refined, unless that is of its grids.
        freed_by_prior: Parameters that `Problem.held` holds unless they are given a prior.
        held_in_mle: By element, values that `dc.mle` holds unless the user fixes them, since only
            a prior could identify them.
        check_free: Given the held values and the elements with priors of the user's, it raises if
            these data cannot be fitted so.
        notes_on_held: Given the held values by element, what the reader must be told of them.
    """

    start: Mapping[str, float] = field(default_factory=dict)
    bend_axes: Sequence[str] = ()
    needs_walnuts: bool = False
    needs_flow: bool = False
    remedy_for_jumps: str = ""
    remedy_for_bias: str = ""
    when_refined: str = ""
    freed_by_prior: Sequence[str] = ()
    held_in_mle: Mapping[str, float] = field(default_factory=dict)
    check_free: Callable[[Mapping[str, float], set[str]], None] | None = None
    notes_on_held: Callable[[Mapping[str, float]], list[str]] | None = None
