"""Simulated runs, put together from a project, a plant and a bus."""
