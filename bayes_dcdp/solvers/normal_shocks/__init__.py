"""Choices under jointly normal shocks, which add to rewards or multiply wages."""
