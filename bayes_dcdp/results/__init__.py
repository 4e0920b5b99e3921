"""`Fit`: making one, storing it, and what follows from it."""
