"""Mimics: finding a project's drawings, making them harmless, and binding them to its tags."""
