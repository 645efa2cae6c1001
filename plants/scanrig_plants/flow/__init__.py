"""Processes in which one flow carries everything along a tube."""
