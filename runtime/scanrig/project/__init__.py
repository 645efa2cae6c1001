"""From files on disk to a checked project."""
