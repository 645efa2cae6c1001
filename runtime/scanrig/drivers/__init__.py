"""Clients of field devices, and the links that keep them connected."""
