"""Drawing the steps of an estimator, each given those before it. `sampling/in_steps.py` runs them.

Throughout, θ is a step's own parameters and φ those of the earlier steps, both in unconstrained
coordinates. x is the whole vector of coordinates, and `earlier` holds one x for each draw of φ. A
step's residuals r(θ, φ) are whitened, so that its log-likelihood is −½ |r|².

    later        the cut posterior, and the record that each way of drawing θ returns
    grid         one or two parameters, exactly
    short_run    several, by a few transitions of NUTS
    surrogate    a quadratic in place of residuals that are costly
    corrected    draws under that quadratic, each moved to agree with the exact residuals
    resampling   the same for a first step, by importance weights
    evidence     what a last step says about φ, for a joint posterior
"""
