"""The study of `AdaptiveGrowth` against fixed periods."""
