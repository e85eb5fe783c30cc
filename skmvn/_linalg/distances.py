"""Distances and directions between sites: for two lists, or within many small groups.

`groups` has shape (n_groups, size), and holds indices of sites. A *packed* array has shape
(n_groups, size (size + 1) / 2), and holds each group's lower triangle, row by row.
"""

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
            x = first[i, axis]
            others = second_by_axis[axis]
            for j in range(len(row)):
                row[j] += (x - others[j]) * (x - others[j])
        for j in range(len(row)):
            row[j] = math.sqrt(row[j])


def distances(first: Array, second: Array) -> Array:
    """Euclidean distances between two lists of sites, of shape (len(first), len(second))."""
    out = np.empty((len(first), len(second)))
    _fill_distances(np.array(first, order="C"), np.array(second.T, order="C"), out)
    return out


@inlined
def _gather(sites: Array, group: Array, coordinates: Array, stride: int) -> None:
    """Copy a group's sites into the flat array `coordinates`, one axis every `stride` entries."""
    for i in range(len(group)):
        for axis in range(sites.shape[1]):
            coordinates[axis * stride + i] = sites[group[i], axis]


@compiled
def packed_distances(sites: Array, groups: Array) -> Array:
    """The packed distance matrices of the groups."""
    size = groups.shape[1]
    stride = size + LANES
    n_pairs = size * (size + 1) // 2
    # A row is written in whole vectors, whose excess the next row overwrites.
    out = np.empty(len(groups) * n_pairs + LANES)
    coordinates = np.zeros(sites.shape[1] * stride)
    for g in range(len(groups)):
        _gather(sites, groups[g], coordinates, stride)
        for i in range(size):
            for j in range(0, i + 1, LANES):
                total = splat(0.0)
                for start in range(0, len(coordinates), stride):
                    difference = splat(coordinates[start + i]) - load(coordinates, start + j)
                    total = total + difference * difference
                store(out, g * n_pairs + i * (i + 1) // 2 + j, total)
        triangle = out[g * n_pairs : (g + 1) * n_pairs]
        for k in range(n_pairs):
            triangle[k] = math.sqrt(triangle[k])
    return out[: len(groups) * n_pairs].reshape(len(groups), n_pairs)


@reducing
def packed_directions(sites: Array, groups: Array, distance: Array, weights: Array) -> Array:
    """The weighted sum of u u' over all pairs, with u the unit vector from one site to the other.

    `distance` and `weights` are packed, and `weights` is overwritten. The result has shape
    (n_axes, n_axes). With more than three axes, only its diagonal is filled.
    """
    size = groups.shape[1]
    n_axes = sites.shape[1]
    stride = size + LANES
    out = np.zeros((n_axes, n_axes))
    coordinates = np.zeros(n_axes * stride)
    differences = np.empty((min(n_axes, 3), weights.shape[1] + LANES))
    for g in range(len(groups)):
        weight = weights[g]
        length = distance[g]
        for k in range(len(weight)):
            weight[k] = weight[k] / (length[k] * length[k]) if length[k] > 0 else 0.0
        _gather(sites, groups[g], coordinates, stride)
        for a in range(n_axes):
            along_a = differences[a % 3]
            for i in range(size):
                here = splat(coordinates[a * stride + i])
                for j in range(0, i + 1, LANES):
                    store(along_a, i * (i + 1) // 2 + j, here - load(coordinates, a * stride + j))
            for b in range(0 if n_axes <= 3 else a, a + 1):
                along_b = differences[b % 3]
                total = 0.0
                for k in range(len(weight)):
                    total += weight[k] * along_a[k] * along_b[k]
                out[a, b] += total
                out[b, a] = out[a, b]
    return out


def cross_directions(first: Array, second: Array, weights: Array) -> Array:
    """The weighted sum of u u', with u the unit vector between a site of each list.

    `weights` has shape (len(first), len(second)). Expanding (x - y)(x - y)' turns the sum into
    matrix products.
    """
    squares = distances(first, second) ** 2
    # For nearer pairs than this, the expansion would cancel to rounding error.
    scaled = np.divide(weights, squares, out=np.zeros(squares.shape), where=squares > 1e-14)
    centre = first.mean(axis=0)
    first = first - centre
    second = second - centre
    cross = first.T @ scaled @ second
    first_term = (first.T * scaled.sum(axis=1)) @ first
    second_term = (second.T * scaled.sum(axis=0)) @ second
    return first_term + second_term - cross - cross.T
