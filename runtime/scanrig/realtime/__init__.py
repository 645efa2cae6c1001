"""A real run: the control process, and the supervisor that keeps it going."""
