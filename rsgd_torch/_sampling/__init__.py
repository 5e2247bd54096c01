"""The parts of `IncreasingBatchSampler`. Each is a pure function of the step and the seed."""
