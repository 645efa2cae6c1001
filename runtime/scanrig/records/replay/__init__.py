"""Doing a run's recorded scans again, with its own settings or with others."""
