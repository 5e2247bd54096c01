"""Every picture that a command draws, as the bytes of a PNG file."""
