"""Field devices: the links that keep them connected, and each protocol's client and server."""
