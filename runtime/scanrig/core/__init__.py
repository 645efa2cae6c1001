"""The scan and all that it needs: no clock, no socket, no file."""
