"""The parts of `IncreasingBatchSampler`: what each step draws, and how far a loop has read."""
