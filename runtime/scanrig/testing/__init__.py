"""Test files, their reports, and sweeps."""
