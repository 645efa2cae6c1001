"""`scanrig design`: the gains, limits and sensor positions that a project's plant allows."""
