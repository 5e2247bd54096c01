"""The paper's experiments, as commands. Their flags and output are public; the modules are not."""

import rsgd_torch  # noqa: F401  (first, so that importing geoopt prints no warnings)
