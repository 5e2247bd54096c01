"""The functional core of `RSGD`."""
