"""The objectives. Each is a mean over N samples, in the form of `base.Problem`."""

import rsgd_torch  # noqa: F401  (first, for it imports geoopt without its warnings)
