"""The dynamic logit and its adjoint. Start with `arrays`, which states the model."""
