"""The tables of `benchmarks.speed`. Each module yields the rows of one or two."""
