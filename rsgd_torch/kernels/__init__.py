"""The steps of single manifolds, a file each. Internal.

`geometry` is what a rule may ask of a manifold, and `lookup` finds who answers. `base.Kernel`
answers by the manifold's own methods, and each kernel overrides what it can do faster, in the
terms of `algebra`. `compiled` holds the same kernels and the same algebra for the CPU, in Numba.

Throughout, x is the point, y the new one, g a Euclidean gradient, d a direction whose step is
U = −lr·d, and v any other vector.

Only the canonical Stiefel's and the Grassmann's kernels read a value back from an accelerator:
one, to learn whether their fast formula was accurate.
"""
