"""What the commands share: flags, the training loop, stored results and tables."""
