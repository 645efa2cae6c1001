"""A running controller as others see it: its messages, its status, and who may command it."""
