"""Priors that travel between studies: carried posteriors, their files, and the papers'."""
