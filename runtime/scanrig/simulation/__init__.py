"""The plant side of a run, and runs in virtual time."""
