"""The embedding's gradient as one compiled loop, for the CPU. `Embedding` has the plain form."""

import numpy as np

SIGNATURES = {
    "add_gradient": (
        "float64({real}[:, ::1], boolean, int64[:, ::1], float64[:, ::1], int64[::1], int64[::1], "
        "float64, float64, float64[:, ::1], int64[::1])"
    )
}


def add_gradient(
    points: np.ndarray,
    on_ball: bool,
    pairs: np.ndarray,
    uniform: np.ndarray,
    starts: np.ndarray,
    skips: np.ndarray,
    weight: float,
    least_sinh: float,
    total: np.ndarray,
    entries: np.ndarray,
) -> float:
    """Add `weight` times the gradient of the pairs' summed loss to `total`, and return that sum.

    `uniform` picks each pair's negatives, by `starts` and `skips`, as in `Hierarchy.negatives_at`.
    If `entries` is not empty, the gradient is sparse: each pair's nodes go there in turn, and
    `total` has a row for each entry.
    """
    nodes, first, count = len(points), 0 if on_ball else 1, uniform.shape[1] + 1
    dimension, loss = points.shape[1] - first, 0.0
    chosen, places = np.empty(count, np.uint64), np.empty(count, np.int64)
    others = np.empty((dimension, count))
    # For each other point v: 1 − ‖v‖² on the ball, or v₀; ‖u − v‖² on the ball, or u·v.
    heights, mixed = np.empty(count), np.empty(count)
    separations, sinhs, shares = np.empty(count), np.empty(count), np.empty(count)
    own, crossed = np.empty(count), np.empty(count)
    for row in range(len(pairs)):
        child = pairs[row, 0]
        start, stop = starts[child], starts[child + 1]
        for j in range(count - 1):
            places[j] = chosen[j + 1] = int(uniform[row, j] * (nodes - (stop - start)))
        for barred in range(start, stop):  # a few, so a scan in vector registers beats a search
            skip = skips[barred] - child * nodes
            for j in range(count - 1):
                chosen[j + 1] += np.uint64(skip <= places[j])
        chosen[0] = pairs[row, 1]
        for k in range(dimension):
            for j in range(count):
                others[k, j] = points[chosen[j], first + k]
        squares, heights[:], mixed[:] = 0.0, 0.0, 0.0
        for k in range(dimension):
            centre = np.float64(points[child, first + k])
            squares += centre * centre
            for j in range(count):
                heights[j] += others[k, j] ** 2
                mixed[j] += (centre - others[k, j]) ** 2 if on_ball else centre * others[k, j]
        height = 1 - squares if on_ball else np.sqrt(1 + squares)
        for j in range(count):
            if on_ball:
                heights[j] = 1 - heights[j]
                separations[j] = 2 * mixed[j] / (height * heights[j])
            else:
                heights[j] = np.sqrt(1 + heights[j])
                separations[j] = np.maximum(height * heights[j] - mixed[j] - 1, 0.0)
            sinhs[j] = np.sqrt(separations[j] * (separations[j] + 2))
            shares[j] = 1 / (1 + separations[j] + sinhs[j])
        whole = shares.sum()
        for j in range(count):
            shares[j] /= whole
        loss -= np.log(shares[0])
        shares[0] -= 1
        # In both models the gradient in v is own·v − crossed·u, and that in u is alike.
        outward = 0.0
        for j in range(count):
            slope = -weight * shares[j] / np.maximum(sinhs[j], least_sinh)
            if on_ball:
                crossed[j] = 4 * slope / (height * heights[j])
                own[j] = crossed[j] + 2 * slope * separations[j] / heights[j]
                outward += crossed[j] + 2 * slope * separations[j] / height
            else:
                crossed[j], own[j] = slope, slope * height / heights[j]
                outward += slope * heights[j] / height
        target = row * (count + 1) if len(entries) else child
        if len(entries):
            entries[target] = child
            for j in range(count):
                entries[target + 1 + j], chosen[j] = chosen[j], target + 1 + j
        for k in range(dimension):
            centre, pull = np.float64(points[child, first + k]), 0.0
            for j in range(count):
                pull += crossed[j] * others[k, j]
                others[k, j] = own[j] * others[k, j] - crossed[j] * centre
            total[target, first + k] += outward * centre - pull
        for k in range(dimension):
            for j in range(count):
                total[chosen[j], first + k] += others[k, j]
    return loss
