"""Control blocks and their design tools. A project file names them by type."""
