"""OPC UA. `driver`, `keys` and `addresses` load without asyncua, which is slow to import."""
