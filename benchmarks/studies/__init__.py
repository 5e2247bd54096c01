"""The parts of the commands `paper`, `adaptive` and `speed`."""
