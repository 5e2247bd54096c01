"""The kernels again, for small parameters on the CPU, where torch's calls outweigh their work.

They take NumPy arrays of three dimensions: ``stack[k, j]`` is column j of matrix k, so that inner
loops run down a column, and a vector is a matrix of one column. Loops are compiled by Numba.
No kernel touches a tensor: `memory` hands out stacks, and copies the results back.

This file and `stacks` do not import Numba. The first step that needs another imports it.
"""
