"""Drawing the steps of an estimator, each given those before it."""
