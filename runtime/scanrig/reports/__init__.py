"""Results for people: plots, tables and files."""
