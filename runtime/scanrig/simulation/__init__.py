"""The simulated plant with its scenario and faults, in memory or behind real sockets."""
