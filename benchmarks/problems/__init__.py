"""The objectives. Each is a mean over N samples, in the form of `base.Problem`."""
