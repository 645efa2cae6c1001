"""Sequences: their checks, their states and actions, their part in the scan, and their status."""
