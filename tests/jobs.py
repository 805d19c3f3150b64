"""What the tests of single routes and of the fit hand to them."""

import numpy as np

from lowrank_perron._classify import Classification
from lowrank_perron._factored import SVD
from lowrank_perron._results.signed import SignedArray, SignedFactors, SignedTrain
from lowrank_perron._solvers.monitor import Monitor
from lowrank_perron._solvers.solution import Goal, Job


def job(operator, tails=False, budget=np.inf, rank_tol=1e-4):
    goal, rng = Goal(None, rank_tol, None, tails), np.random.default_rng(0)
    return Job(goal, Classification(operator), rng, Monitor(200), budget=budget)


def as_signed(values):
    if isinstance(values, SVD):
        return SignedFactors.from_svd(values)
    if isinstance(values, np.ndarray):
        return SignedArray(values)
    return SignedTrain(values) if isinstance(values, list) else values
