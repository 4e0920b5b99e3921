"""What is maximised or sampled: the parameter space, likelihood, priors and posterior."""
