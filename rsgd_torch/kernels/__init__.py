"""Tuned steps: tensors in, tensors out. Internal.

Each manifold's module has two functions, which never write to their arguments:

- ``gradient(point, euclidean)`` is ``manifold.egrad2rgrad``.
- ``retract(point, direction, lr, carried)`` is ``manifold.retr_transp`` along
  ``-lr * direction``. `carried` is the vector to transport, or None.

The matrix kernels take one n×r matrix or a stack of them. A kernel reads at most one value back
from the device, to learn whether its fast formula was accurate; where it was not, the matrices
concerned take a safe one.
"""
