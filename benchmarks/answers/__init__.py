"""What a command writes from its best run: components, factors and predictions."""
