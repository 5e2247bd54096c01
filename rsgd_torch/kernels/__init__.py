"""Tuned steps: tensors in, tensors out. Internal.

Each manifold's module has two functions:

- ``gradient(point, euclidean)`` is ``manifold.egrad2rgrad``. It may overwrite `euclidean`.
- ``retract(point, direction, lr, carried)`` is ``manifold.retr_transp`` along
  ``-lr * direction``. `carried` is the vector to transport, or None. It may overwrite
  `direction`, unless that is `carried`.

`stiefel_cayley` also has ``descend``, the two in one, for a step without momentum.
`stereographic` and `positive_definite` have ``advance`` instead, and leave transport to geoopt.

The matrix kernels take one n×r matrix or a stack of them. A kernel reads at most one value back
from the device, to learn whether its fast formula was accurate; where it was not, the matrices
concerned take a safe one.
"""
