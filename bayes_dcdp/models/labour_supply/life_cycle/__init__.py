"""Step 3: the life cycle of saving, hours and participation."""
