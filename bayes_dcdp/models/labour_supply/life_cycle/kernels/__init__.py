"""The compiled life-cycle model. Money is in dollars a week, and assets in years of that."""
