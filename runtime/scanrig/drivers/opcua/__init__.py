"""The OPC UA client. `addresses` and `checks` load without asyncua, which is slow to import."""
