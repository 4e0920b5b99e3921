"""The options of `Welfare`, which documents them."""

from dataclasses import dataclass

from bayes_dcdp.core.base import Model
from bayes_dcdp.data.arguments import check_count, check_option, make_plain
from bayes_dcdp.declare.declaration import AGENTS, GAPS

ACCURACIES = ("fast", "fine", "finest")


@dataclass(frozen=True, kw_only=True)
class WelfareOptions(Model):
    name = "welfare"
    title = "Welfare, work and present bias"
    citation = (
        "Fang, H. and D. Silverman (2007). Time-inconsistency and welfare program participation: "
        "evidence from the NLSY. NBER Working Paper 13375."
    )
    period_years = 1.0

    agent: str = "sophisticated"
    max_children: int = 4
    accuracy: str | None = None
    time_limit: int | None = None
    workfare: int = 0
    gaps: str = "sum"

    def __post_init__(self) -> None:
        make_plain(self, *self.options())
        check_option("agent", self.agent, AGENTS)
        check_count("max_children", self.max_children, 2, 12)
        check_option("accuracy", self.accuracy, [None, *ACCURACIES])
        if self.time_limit is not None:
            check_count("time_limit", self.time_limit, 0, 19)
        check_option("workfare", self.workfare, range(4))
        check_option("gaps", self.gaps, GAPS)
