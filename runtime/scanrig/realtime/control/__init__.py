"""The control process: the scan in real time, with its drivers and nothing else."""
