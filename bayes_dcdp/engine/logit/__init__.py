"""From a declared model and its people to the solver's arrays, and back to choices."""
