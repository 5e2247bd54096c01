"""From public data sets and users' files to tensors."""
