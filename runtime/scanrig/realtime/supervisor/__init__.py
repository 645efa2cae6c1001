"""The supervisor: watches control and the station, stores the state, and takes commands."""
