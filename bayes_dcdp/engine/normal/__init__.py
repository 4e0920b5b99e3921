"""Declared models with jointly normal shocks, and wages that are seen before choosing."""
