"""Answers computed without the library's solvers, and the checks against them."""

import warnings

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import eigs

from lowrank_perron import ConvergenceWarning, NonUniqueWarning

#: Keeps a small problem off the full-size route, so that it tests the low-rank ones.
FACTORED = {"full_size_limit": 0}


def dense_pair(op):
    """Return the rightmost pair of all that LAPACK finds."""
    values, vectors = linalg.eig(op.to_sparse().toarray())
    best = np.argmax(values.real)
    return values[best].real, _matrix(vectors[:, best], op)


def shift_invert_pair(op, shift):
    """Return the pair nearest to a shift right of the Perron root."""
    start = np.ones(op.shape[0])
    values, vectors = eigs(op.to_sparse().tocsc(), 1, sigma=shift, v0=start)
    return values[0].real, _matrix(vectors[:, 0], op)


def _matrix(vector, op):
    X = (vector / vector[np.argmax(np.abs(vector))]).real.reshape(op.grid_shape)
    return X / np.linalg.norm(X)


def relative_error(X, exact):
    """Return the paper's RelErr: the distance after the best scaling."""
    X, exact = np.asarray(X), np.asarray(exact)
    scaled = X * np.vdot(X, exact) / np.vdot(X, X)
    return np.linalg.norm(scaled - exact) / np.linalg.norm(exact)


def assert_trustworthy(result, exact, roundoff=1e-11):
    assert result.U.min() >= 0
    assert result.V.min() >= 0
    error = relative_error(result.eigenmatrix, exact)
    assert error <= 10 * result.error_estimate + roundoff


def with_warnings(function, *args, **keywords):
    """Return the result, and the categories of the library's warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.simplefilter("always", NonUniqueWarning)
        result = function(*args, **keywords)
    return result, {warning.category for warning in caught}
