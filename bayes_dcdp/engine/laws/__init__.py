"""The laws of choices, moves, outcomes and reports, evaluated once for each distinct argument."""
