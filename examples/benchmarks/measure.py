"""Timing one solver on one problem, in a process of its own."""

import contextlib
import multiprocessing
import resource
import signal
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from peers import PEERS
from threadpoolctl import threadpool_limits

from lowrank_perron import (
    LowRankMatrix,
    MarkovGrid,
    eigs_nonneg_lowrank,
    gallery,
)

OURS = "lowrank_perron"
_TICK = "tick"


class Case(NamedTuple):
    """A gallery problem, and the error that counts as solving it."""

    build: Callable
    arguments: tuple
    rank: int
    error: float
    #: Whether constructing the MarkovGrid from its factors is timed too.
    with_construction: bool = False


class Measurement(NamedTuple):
    seconds: float
    megabytes: float
    error: float


def relative_error(X, exact):
    """Return the paper's RelErr of a matrix, or of factors against factors."""
    if isinstance(X, LowRankMatrix) and isinstance(exact, LowRankMatrix):
        scale = np.sum((X.U.T @ exact.U) * (X.V.T @ exact.V)) / X.norm() ** 2
        difference = LowRankMatrix(np.c_[scale * X.U, -exact.U], np.c_[X.V, exact.V])
        return difference.norm() / exact.norm()
    X, exact = np.asarray(X), np.asarray(exact)
    return np.linalg.norm(
        X * np.vdot(X, exact) / np.vdot(X, X) - exact
    ) / np.linalg.norm(exact)


def best_time(function, budget=3.0, repeats=7):
    """Return the least time of a few runs, and the last run's answer."""
    times = []
    while len(times) < repeats and sum(times) < budget:
        start = time.perf_counter()
        answer = function()
        times.append(time.perf_counter() - start)
    return min(times), answer


class OutOfTime(BaseException):
    """Not an Exception, so that the solver cannot catch it."""


@contextlib.contextmanager
def cpu_limit(seconds):
    """Raise OutOfTime after so many seconds of CPU."""

    def stop(*_):
        raise OutOfTime

    previous = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)


def measure(case, solver, limit=None, reference=None):
    """Measure, or return None for a peer that is inaccurate or over `limit` seconds.

    `reference` is the (eigenvalue, eigenmatrix) that errors are taken against.
    """
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    worker = context.Process(target=_work, args=(sender, case, solver, reference))
    worker.start()
    sender.close()
    try:
        receiver.recv()  # set-up is not on the clock
        while receiver.poll(limit):
            if (message := receiver.recv()) != _TICK:
                return message
        return None
    finally:
        worker.kill()
        worker.join()


def _work(sender, case, solver, reference):
    warnings.simplefilter("ignore")
    op = case.build(*case.arguments)
    eigs_nonneg_lowrank(gallery.patchy_habitat(60), 2)  # loads the lazy imports

    def timed(solve):
        def run():
            sender.send(_TICK)  # restarts the parent's clock
            return solve(
                MarkovGrid(op.A, op.B, op.weights) if case.with_construction else op
            )

        return run

    sender.send(_TICK)
    if solver == OURS:
        seconds, result = best_time(
            timed(lambda A: eigs_nonneg_lowrank(A, case.rank)), budget=1.5
        )
        memory, error = peak_megabytes(), result.error_estimate
        if reference is not None:
            error = relative_error(result.eigenmatrix, reference[1])
        sender.send(Measurement(seconds, memory, error))
    else:
        sender.send(_race(timed, case, solver, reference))


def _race(timed, case, solver, reference):
    """Time a peer at its loosest adequate tolerance and its better thread count."""
    (function, tolerances), (eigenvalue, exact) = PEERS[solver], reference
    for tol in tolerances:
        run = timed(lambda A, tol=tol: function(A, eigenvalue, tol))
        seconds, X = best_time(run, budget=1.0)
        memory, error = peak_megabytes(), relative_error(X, exact)
        if error <= case.error:
            with threadpool_limits(1):
                seconds = min(seconds, best_time(run, budget=1.0)[0])
            return Measurement(seconds, memory, error)
    return None


def peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # ru_maxrss would carry the parent's peak across exec
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1e3
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)
