"""Batches: how one starts, its record on disk, and the report that is made of it."""
