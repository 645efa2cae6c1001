"""Flatness-based feedforward and predictive control of diffusion–convection–reaction systems."""
