"""Monotone cubic interpolation in many small tables at once (Fritsch and Butland 1984)."""

import numpy as np

from skmvn._core.jit import compiled
from skmvn._core.typing import Array


@compiled
def _fill_slopes(x: Array, y: Array, slopes: Array) -> None:
    """At each node, a weighted harmonic mean of the chords on its sides; or the one that it has."""
    for k in range(len(x)):
        before = max(k - 1, 0)
        after = min(k + 1, len(x) - 1)
        left_width = x[k] - x[before]
        right_width = x[after] - x[k]
        left = (y[k] - y[before]) / left_width if left_width > 0 else -1.0
        right = (y[after] - y[k]) / right_width if right_width > 0 else -1.0
        if left < 0 or right < 0:
            slopes[k] = max(left, right, 0.0)
        elif left == 0 or right == 0:
            slopes[k] = 0.0
        else:
            weight = (left_width + 2 * right_width) / (3 * (left_width + right_width))
            slopes[k] = 1 / (weight / left + (1 - weight) / right)


@compiled
def interpolate_rows(x: Array, known_x: Array, known_y: Array, is_cubic: bool) -> Array:
    """For each row, the table's value at each x, by a cubic or else by a line.

    Nodes may repeat, and the ends are constant.
    """
    y = np.empty(x.shape)
    slopes = np.empty(known_x.shape[1])
    last = len(slopes) - 1
    for i in range(len(x)):
        nodes = known_x[i]
        values = known_y[i]
        _fill_slopes(nodes, values, slopes)
        for j in range(x.shape[1]):
            # The nodes are few and in the cache, so counting beats a search with its branches.
            k = -1
            for node in nodes:
                k += node <= x[i, j]
            if k < 0 or k == last or nodes[k + 1] <= nodes[k]:
                y[i, j] = values[max(k, 0)]
                continue
            width = nodes[k + 1] - nodes[k]
            t = (x[i, j] - nodes[k]) / width
            rise = values[k + 1] - values[k]
            bend = (1 - t) * (slopes[k] * width - rise) + t * (rise - slopes[k + 1] * width)
            y[i, j] = values[k] + t * (rise + (1 - t) * bend) if is_cubic else values[k] + t * rise
    return y
