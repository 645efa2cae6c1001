"""The recording of a run: a ring of segments, each of which can be replayed alone."""
