"""Alternating nonnegative least squares on the cores of a train."""

from __future__ import annotations

import numpy as np

from ..._results import cores as tt
from ..._types import Array

_INNER = 20
_FLOOR = 1e-16


def improved(y: tt.Cores, q: tt.Cores, sweeps: int) -> tt.Cores:
    """Return nonnegative cores nearer to y, which has unit norm."""
    q, loss = _sweep(y, q)
    ahead, momentum = q, 0.5
    for _ in range(sweeps):
        trial, trial_loss = _sweep(y, ahead)
        if trial_loss > loss and ahead is not q:
            ahead, momentum = q, momentum / 1.3
            continue
        ahead = [
            np.maximum(new + momentum * (new - old), 0.3 * new)
            for new, old in zip(trial, q, strict=True)
        ]
        q, loss, momentum = trial, trial_loss, min(1.0, 1.05 * momentum)
    return q


def _sweep(y: tt.Cores, q: tt.Cores) -> tuple[tt.Cores, float]:
    q = list(q)
    rights = [(np.ones((1, 1)), np.ones((1, 1)))]
    for k in range(len(q) - 1, 0, -1):
        gram, cross = rights[-1]
        rows = q[k].reshape(len(q[k]), -1)
        gram = (tt.unfolded(q[k]) @ gram).reshape(rows.shape) @ rows.T
        cross = (tt.unfolded(q[k]) @ cross).reshape(len(rows), -1)
        cross = cross @ y[k].reshape(len(y[k]), -1).T
        size = np.sqrt(gram.diagonal())
        q[k], q[k - 1] = q[k] / size[:, None, None], q[k - 1] * size
        rights.append((gram / np.outer(size, size), cross / size[:, None]))
    left, cross = np.ones((1, 1)), np.ones((1, 1))
    for k, (right, right_cross) in enumerate(reversed(rights)):
        half = tt.unfolded(tt.absorbed(cross, y[k]))
        wanted = (half @ right_cross.T).reshape(q[k].shape)
        core = _local(left, right, wanted, q[k])
        left = tt.unfolded(core).T @ tt.unfolded(tt.absorbed(left, core))
        loss = 1 - 2 * np.vdot(core, wanted) + np.vdot(left, right)
        if k < len(q) - 1:
            size = np.sqrt(left.diagonal())
            core, q[k + 1] = core / size, q[k + 1] * size[:, None, None]
            left, cross = left / np.outer(size, size), tt.unfolded(core).T @ half
        q[k] = core
    return q, float(loss)


def _local(left: Array, right: Array, wanted: Array, core: Array) -> Array:
    rows, columns = left.sum(axis=1), right.sum(axis=1)
    left, right = left / rows[:, None], right / columns
    wanted, ahead = wanted / rows[:, None, None] / columns, core
    for step in range(_INNER):
        product = (tt.unfolded(tt.absorbed(left, ahead)) @ right).reshape(core.shape)
        new = np.maximum(ahead - product + wanted, _FLOOR)
        core, ahead = new, new + step / (step + 3) * (new - core)
    return core
