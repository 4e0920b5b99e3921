"""Processes, caches, files and progress."""
