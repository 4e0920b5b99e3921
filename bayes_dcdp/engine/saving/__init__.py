"""Models with wealth and consumption beside discrete states and choices: `dc.SavingModel`."""
