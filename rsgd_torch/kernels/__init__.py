"""The steps of single manifolds, a file each: tensors in, tensors out. Internal.

Every kernel is a `base.Kernel`, which steps by the manifold's own methods, and overrides what it
can do faster. `compiled` holds the same kernels for small parameters on the CPU.

A kernel reads at most one value back from the device, to learn whether its fast formula was
accurate; where it was not, the matrices concerned take a safe one.
"""
