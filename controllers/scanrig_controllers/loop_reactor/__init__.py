"""Blocks that keep the heat pulse of a loop reactor alive."""
