"""A simulated plant behind real sockets."""
