"""A soft PLC for process control."""
