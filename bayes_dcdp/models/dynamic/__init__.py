"""Dynamic logit models declared in Python: states, choices and utilities in, likelihood out."""
