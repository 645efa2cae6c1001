"""Calibration of probes and pumps: the fit, the guided procedure, and their part in the scan."""
