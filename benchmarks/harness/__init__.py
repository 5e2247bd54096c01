"""What the commands share: flags, the training loop, stored results, tables and plots."""
