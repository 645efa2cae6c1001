"""The control process: the scan in real time, with its field drivers."""
