"""What every model shares: `Model`, `Problem`, parameters, policies and populations."""
