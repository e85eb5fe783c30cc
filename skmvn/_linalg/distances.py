"""Distances and directions between sites: for two lists, or packed for each group of one."""

import math

import numpy as np

from skmvn._core.jit import compiled, inlined, reducing
from skmvn._core.lanes import LANES, load, splat, store
from skmvn._core.typing import Array


@compiled
def _fill_distances(first: Array, second_by_axis: Array, out: Array) -> None:
    for i in range(out.shape[0]):
        row = out[i]
        for j in range(len(row)):
            row[j] = 0.0
        for axis in range(first.shape[1]):
            x, others = first[i, axis], second_by_axis[axis]
            for j in range(len(row)):
                row[j] += (x - others[j]) * (x - others[j])
        for j in range(len(row)):
            row[j] = math.sqrt(row[j])


def distances(first: Array, second: Array) -> Array:
    """Euclidean distances between two lists of sites."""
    out = np.empty((len(first), len(second)))
    _fill_distances(np.array(first, order="C"), np.array(second.T, order="C"), out)
    return out


@inlined
def _gather(sites: Array, group: Array, local: Array, stride: int) -> None:
    """A group's coordinates, one axis after another."""
    for i in range(len(group)):
        for axis in range(sites.shape[1]):
            local[axis * stride + i] = sites[group[i], axis]


@compiled
def packed_distances(sites: Array, groups: Array) -> Array:
    """For each row of indices, the lower triangle of its distance matrix, row by row."""
    size, stride = groups.shape[1], groups.shape[1] + LANES
    count = size * (size + 1) // 2
    # A row is written in whole vectors, whose excess the next row overwrites.
    out, local = np.empty(len(groups) * count + LANES), np.zeros(sites.shape[1] * stride)
    for g in range(len(groups)):
        _gather(sites, groups[g], local, stride)
        for i in range(size):
            for j in range(0, i + 1, LANES):
                total = splat(0.0)
                for start in range(0, len(local), stride):
                    step = splat(local[start + i]) - load(local, start + j)
                    total = total + step * step
                store(out, g * count + i * (i + 1) // 2 + j, total)
        own = out[g * count : (g + 1) * count]
        for k in range(count):
            own[k] = math.sqrt(own[k])
    return out[: len(groups) * count].reshape(len(groups), count)


@reducing
def packed_directions(sites: Array, groups: Array, distance: Array, weights: Array) -> Array:
    """The weighted sum of u u' over packed pairs, with u the unit vector between the two.

    Above three dimensions, only its diagonal. `weights` is overwritten.
    """
    size, width, stride = groups.shape[1], sites.shape[1], groups.shape[1] + LANES
    out, local = np.zeros((width, width)), np.zeros(width * stride)
    steps = np.empty((min(width, 3), weights.shape[1] + LANES))
    for g in range(len(groups)):
        own, length = weights[g], distance[g]
        for k in range(len(own)):
            own[k] = own[k] / (length[k] * length[k]) if length[k] > 0 else 0.0
        _gather(sites, groups[g], local, stride)
        for a in range(width):
            x = steps[a % 3]
            for i in range(size):
                here = splat(local[a * stride + i])
                for j in range(0, i + 1, LANES):
                    store(x, i * (i + 1) // 2 + j, here - load(local, a * stride + j))
            for b in range(0 if width <= 3 else a, a + 1):
                y, total = steps[b % 3], 0.0
                for k in range(len(own)):
                    total += own[k] * x[k] * y[k]
                out[a, b] += total
                out[b, a] = out[a, b]
    return out


def cross_directions(first: Array, second: Array, weights: Array) -> Array:
    """The same over the pairs of two lists of sites, by products of matrices."""
    squares = distances(first, second) ** 2
    # Nearer than this, the expansion below would cancel to rounding.
    shares = np.divide(weights, squares, out=np.zeros(squares.shape), where=squares > 1e-14)
    first, second = first - first.mean(axis=0), second - first.mean(axis=0)
    cross = first.T @ shares @ second
    own = (first.T * shares.sum(axis=1)) @ first + (second.T * shares.sum(axis=0)) @ second
    return own - cross - cross.T
