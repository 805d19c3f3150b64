"""Choosing ellipsoids around the partial products of a train. Nothing here is trusted.

An ellipsoid should be thin in the directions to which the later cores respond, so that
terms which cancel cost nothing. That response is a matrix, the `reach`, and the
ellipsoid M is chosen to make the Frobenius norm of ``M @ reach.T`` small. At first the
reach is that of a typical state. The best ellipsoids solve a semidefinite program, and
`refocused` takes a step in its dual, towards the states that set the bound.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from .._factored import triangle
from .._results import cores as tt
from .._types import EPS, Array

#: Makes a core and a bound on the error of each entry. Few of them would fit at once.
Enclosure = Callable[[], tuple[Array, Array]]

FLOOR = 1e-140  # keeps all matrices invertible, and is far above any underflow
_LOSS = 0.05  # the share of the squared bound that allowing for round-off may cost
_RIDGE = 1e-6  # of the largest squared axis: above the round-off of choosing in float32
_IDLE = 1e-2  # the least weight of a column, lest the ridge inflate one that is unseen
_MEMORY = 0.1  # the share of the old reach in the new, without which it oscillates


class Cover(NamedTuple):
    """An ellipsoid, and the directions in which each slice in turn enlarged it."""

    ellipsoid: Array
    #: The upper triangular reach, in whose coordinates the directions are given.
    reach: Array
    slices: Array
    directions: list[Array]


def covering(images: Array, reach: Array) -> Cover:
    """Cover the ellipsoids of all `images`.

    The matrix of least trace above two others is one of them plus the positive part of
    their difference. The images are added in that way, the largest first.
    """
    largest = np.abs(images @ reach.T).max() + FLOOR**2
    floor = _IDLE * largest / column_norms(tt.unfolded(images))
    reach = triangle(np.vstack([reach, np.diag(floor)]))
    seen = (images @ (reach.T / largest)).astype(np.float32)
    slices = np.argsort(-np.einsum("iab,iab->i", seen, seen))
    P, directions = seen[slices[0]].T @ seen[slices[0]], []
    for i in slices[1:]:
        values, vectors = lapack.ssyevd(seen[i].T @ seen[i] - P)[:2]
        directions.append(vectors[:, values > 0])
        part = directions[-1] * np.sqrt(values[values > 0])
        P += part @ part.T
    values, vectors = np.linalg.eigh(P.astype(float))
    root = vectors * np.sqrt(np.abs(values) + _RIDGE * values[-1])
    return Cover(blas.dtrsm(largest, reach, root).T, reach, slices, directions)


def spreads(cores: Sequence[Enclosure]) -> list[Array]:
    """Return the reach after each core, as a root mean square over all states."""
    reaches = [np.ones((1, 1))]
    for make in cores[:0:-1]:
        images = tt.unfolded(tt.absorbed(reaches[-1], make()[0].T))
        reaches.append(_with_noise(triangle(images), len(cores)))
    return reaches[::-1]


def refocused(cores: Sequence[Enclosure], covers: list[Cover]) -> list[Array]:
    """Return reaches in which a slice counts only where it enlarged the ellipsoid."""
    reaches = [np.ones((1, 1))]
    for make, cover, before in zip(
        cores[:0:-1], covers[:0:-1], covers[-2::-1], strict=True
    ):
        core, rest, parts = tt.near_one(make()[0], 0)[0], reaches[-1], []
        for i, V in zip(cover.slices[:0:-1], cover.directions[::-1], strict=True):
            parts.append((share := V.T @ rest) @ core[:, i].T)
            rest = rest - V @ share
        new = triangle(np.vstack([*parts, rest @ core[:, cover.slices[0]].T]))
        new, old = (
            R / (np.linalg.norm(R @ before.ellipsoid.T) + FLOOR)
            for R in (_with_noise(new, len(cores)), before.reach)
        )
        # Of all roots, the symmetric one keeps the coordinates of the directions.
        change = blas.dtrsm(1.0, old, new, side=1)
        values, vectors = np.linalg.eigh(change.T @ change)
        root = vectors * np.sqrt((1 - _MEMORY) * np.abs(values) + _MEMORY) @ vectors.T
        reaches.append(tt.near_one(root @ old, 0)[0])
    return reaches[::-1]


def margin(rank: int, n_axes: int) -> float:
    """Return the factor by which a box must exceed the round-off that it covers."""
    return math.sqrt(rank * n_axes / _LOSS)


def column_norms(matrix: Array) -> Array:
    """Return them, with enough added to cover any square that underflows."""
    return np.sqrt(np.einsum("ij,ij->j", matrix, matrix)) + 1e-10 * FLOOR


def _with_noise(reach: Array, n_axes: int) -> Array:
    """Add the response to the round-off of one step, in which nothing cancels."""
    reach = tt.near_one(reach, 0)[0]
    noise = EPS * margin(reach.shape[1], n_axes) * column_norms(reach)
    return triangle(np.vstack([reach, np.diag(noise)]))
