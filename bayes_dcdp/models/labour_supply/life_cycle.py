"""Step 3's model: from parameters to the kernel's inputs, and to the nine moments."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.errors import InputError
from bayes_dcdp.models.labour_supply.kernels import environment as env
from bayes_dcdp.models.labour_supply.kernels.moments import life_cycle, pull_back_life_cycle
from bayes_dcdp.models.labour_supply.options import LabourSupplyOptions
from bayes_dcdp.models.labour_supply.parameters import centring, curvatures
from bayes_dcdp.models.labour_supply.targets import MOMENTS
from bayes_dcdp.models.parameters import Values

GRIDS = {
    "rough": (7, 5, 16),
    "coarse": (11, 7, 24),
    "default": (15, 11, 48),
    "fine": (31, 15, 48),
    "finest": (45, 21, 72),
}
_TABLE_4_SHIFTERS = np.array([-0.47, 0.05, 0.22, 0.03, 0.03])
_NO_STEPS = np.zeros(env.INPUTS)
# A millionth of each input's plausible change.
_STEPS = (
    1e-6
    * np.r_[
        [1] * 14,
        1000,
        500,
        1,
        0.05,
        0.5,
        0.02,
        2e-4,
        0.02,
        0.01,
        0.05,
        0.02,
        1,
        0.02,
        2e-4,
        0.05,
        0.5,
        1,
        1,
        100,
        100,
        0,
    ]
)


def age_terms(p: Mapping[str, Any]) -> tuple[Any, Any]:
    """The paper's ι1 and ι2, from the slopes at 32 and 48."""
    if "wage_growth" not in p:
        return np.float64(0), np.float64(0)
    square = (p["wage_growth"][1] - p["wage_growth"][0]) / 32
    return p["wage_growth"][0] - 64 * square, square


def inputs(model: LabourSupplyOptions, p: Mapping[str, Any], xp: Any = np) -> list[Any]:
    """The kernel's vector, one scalar after another."""
    theta, phi = curvatures(p)
    his = xp.log(p["husband_wage"])
    return [
        theta, phi, p["intertemporal_curvature"], p["leisure_taste"] + centring(theta, phi),
        *(p["taste_shifters"][i] for i in range(1, 6)), *(_TABLE_4_SHIFTERS * model.utility_shifters),
        p["childcare_cost"], p["fixed_cost"], his + xp.log(p["offered_gap"]), p["wage_shock_sd"],
        p["initial_wage_sd"], *age_terms(p), p["discount"], p.get("experience_return", 0.0),
        p.get("depreciation", 0.0), p["interest_rate"], his, p["husband_growth"][0], p["husband_growth"][1],
        p["husband_shock_sd"], p["husband_initial_sd"], p["wage_correlation"], p["pension"], 0.0,
        20 * p["husband_wage"], 5.0 * model.experience,
    ]  # fmt: skip


def validate(values: Values) -> None:
    names = [
        "leisure_curvature",
        "consumption_curvature",
        "offered_gap",
        "wage_shock_sd",
        "initial_wage_sd",
    ]
    for name in [*names, "husband_wage", "husband_shock_sd", "husband_initial_sd"]:
        if values.get(name, 1) <= 0:
            raise InputError(f"Parameter {name!r} must be positive.")


def solve(v: Any, grid: str) -> tuple[np.ndarray, ...]:
    return life_cycle(v, _NO_STEPS, GRIDS[grid])


def checked_solution(v: Any, grid: str) -> tuple[np.ndarray, ...]:
    if v[env.GAMMA] < 0:
        raise InputError(
            "The life cycle needs intertemporal_curvature of at least 0, for utility to be concave."
        )
    found = solve(v, grid)
    if not np.isfinite(found[0]).all():
        raise InputError(
            "The life cycle has no usable solution at these values: nobody works, or the wage shocks are "
            "too large for the grid. Check the parameters' units."
        )
    return found


def moments(model: LabourSupplyOptions, values: Values, grid: str | None = None) -> pd.Series:
    validate(values)
    found = checked_solution(inputs(model, values), grid or model.life_cycle_grid)[0]
    return pd.Series(found[: len(MOMENTS)], pd.Index(MOMENTS, name="moment"), name="value")


def symbolic_moments(model: LabourSupplyOptions, params: Mapping[str, Any]) -> Any:
    """The op. Its Jacobian costs one more solve for each input that is not a constant."""
    import pytensor.tensor as pt

    from bayes_dcdp.ops.evaluate import is_constant
    from bayes_dcdp.ops.kernel_op import KernelOp

    v = [pt.as_tensor_variable(x, dtype="float64") for x in inputs(model, params, pt)]
    steps = _STEPS * [not is_constant(x) for x in v]
    found = KernelOp(life_cycle, pull_back_life_cycle).result(
        pt.stack(v), steps, np.array(GRIDS[model.life_cycle_grid])
    )
    return pt.specify_shape(found, len(MOMENTS) + 1)[: len(MOMENTS)]
