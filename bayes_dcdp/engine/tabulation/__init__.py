"""A solver's tables: the model's functions with states down, and groups of people across."""
