"""The driver for instruments that speak lines of text, over a serial port or TCP."""
