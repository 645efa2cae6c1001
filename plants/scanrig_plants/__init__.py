"""Process models. A project file names them by type."""
