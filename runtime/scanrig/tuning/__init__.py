"""Fit a model to a recorded test, and tune a PID controller for it."""
