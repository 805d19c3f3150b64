"""Carrying out a call for one number: check the arguments, solve, and report."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._classify import Classification
from .._models.chain import as_chain
from .._operators.tables import labels_of, plain_matrix
from .._recovery.probing import explicit_operator
from .._results.mean import MeanResult
from .._solvers.backward import planner
from .._solvers.backward.question import (
    Answer,
    Mean,
    Obstacle,
    Passage,
    Question,
    never,
)
from .._solvers.monitor import Monitor
from .._solvers.solution import Goal, Job
from .._validation import check_positive, check_rng
from .._warnings import ConvergenceWarning, NonUniqueWarning, warn
from .functions import as_observable, as_state, as_target
from .request import check_flag

_MOST_STEPS = 2000  # every route stops by itself, long before

_NOT_UNIQUE = (
    "The chain has several closed classes, so the mean may depend on its start. The "
    "value is for one stationary distribution, and any bounds hold for all. To choose "
    "one, pass v0 to stationary_distribution."
)
_CAUSES = {
    Obstacle.ROUNDOFF: "Round-off allows no more: the event is too rare, or the chain "
    "too slow beside its fastest rates. Ask for a larger rtol, or use a smaller grid.",
    Obstacle.STALLED: "The iteration in factors stopped improving, and the grid is too "
    "large to solve at full size. Ask for a larger rtol, or use a smaller grid.",
    Obstacle.MAY_NOT_ARRIVE: "It could not be shown that the target is reached from "
    "every state, so the time may be infinite, or too long to resolve in factors. A "
    "grid that is small enough to solve at full size would tell.",
    Obstacle.TOO_MANY_WELLS: "The chain has more wells, or deeper ones, than the "
    "checker can resolve. Trim the grid, or merge states.",
    Obstacle.NO_ROOM_FOR_LU: "The iteration at full size did not settle, and an LU "
    "would not fit in memory. Use a smaller grid.",
    Obstacle.BLACK_BOX: "The chain is known only by its products, so nothing can be "
    "proved. Describe it by its entries or its events.",
    Obstacle.RANGE: "The event is too rare for the range of a float.",
}


class Options(NamedTuple):
    """The keywords that both calls take."""

    rtol: float
    prove: bool
    grid_shape: Any
    progress: bool
    rng: np.random.Generator


def check_options(
    rtol: Any, prove: Any, grid_shape: Any, progress: Any, rng: Any
) -> Options:
    """Return the options, or raise an error that names the one at fault."""
    if (rtol := check_positive(rtol, "rtol")) >= 1:
        raise ValueError(
            f"rtol must be below 1, got {rtol}. It is a relative error: try 1e-6."
        )
    prove, progress = check_flag(prove, "prove"), check_flag(progress, "progress")
    return Options(rtol, prove, grid_shape, progress, check_rng(rng))


class Report(NamedTuple):
    """A result, and the warning that is to go with it."""

    result: MeanResult
    warning: str = ""
    category: type[Warning] = ConvergenceWarning

    def delivered(self) -> MeanResult:
        """Warn if there is cause, and return the result, whose message says it too."""
        if not self.warning:
            return self.result
        warn(self.warning, self.category)
        message = f"{self.result.message} {self.warning}"
        return replace(self.result, converged=False, message=message)


def stationary_mean(chain: Any, f: Any, options: Options) -> Report:
    """Carry out the public function of this name."""
    with _asked(chain, options) as asked:
        f = plain_matrix(f, "f", None, labels_of(chain))
        question = Mean(**vars(asked), f=as_observable(f, asked.chain.grid_shape))
        least, most = question.f.extremes()
        if least == most:
            found = Answer(least, 0.0, "read from f, which is constant", (least, most))
        else:
            found = _clipped(planner.solve(question), least, most)
    return _report(question, found)


def passage_time(chain: Any, target: Any, start: Any, options: Options) -> Report:
    """Carry out the public function of this name."""
    with _asked(chain, options) as asked:
        shape = asked.chain.grid_shape
        target = as_target(
            plain_matrix(target, "target", None, labels_of(chain)), shape
        )
        question = Passage(**vars(asked), target=target, start=as_state(start, shape))
        if target.holds(question.start):
            found = Answer(0.0, 0.0, "the start is in the target", (0.0, 0.0))
        elif not target.meets([np.arange(size) for size in shape]):
            found = never("no state of the grid is in it")
        else:
            found = _clipped(planner.solve(question), 0.0, math.inf)
    return _report(question, found)


@contextlib.contextmanager
def _asked(chain: Any, options: Options) -> Iterator[Question]:
    """Read the chain, and keep a progress bar open."""
    rtol, prove, _, progress, rng = options
    operator, level = as_chain(chain, options.grid_shape, "C", defer=True)
    operator = explicit_operator(operator)
    with contextlib.closing(Monitor(_MOST_STEPS, None, progress)) as monitor:
        job = Job(Goal(None, rtol, rtol), Classification(operator, level), rng, monitor)
        yield Question(operator, job, rtol, prove)


def _clipped(found: Answer, least: float, most: float) -> Answer:
    """Keep an answer within the range that it is known to have."""
    bounds = found.bounds and (max(found.bounds[0], least), min(found.bounds[1], most))
    low, high = bounds or (least, most)
    return found._replace(value=min(max(found.value, low), high), bounds=bounds)


def _report(question: Question, found: Answer) -> Report:
    is_met, value = question.is_met(found), float(found.value)
    is_proven = math.isfinite(found.radius)
    route = found.route[0].upper() + found.route[1:] + "."
    if found.bounds == (math.inf, math.inf):
        route = f"The target may never be reached, so the mean is inf: {found.route}."
    notes = [route, question.chain._note]
    if is_met and not is_proven:
        is_untried = found.bounds is None and found.obstacle is not Obstacle.BLACK_BOX
        notes.append("It is not proved" + ": pass prove=True" * is_untried + ".")
    if is_met and abs(value) < question.rtol * found.size:
        notes.append(
            "The signs of f cancel, so rtol is relative to the mean of abs(f)."
        )
    low, high = found.bounds or (-math.inf, math.inf)
    result = MeanResult(
        value=value,
        error_estimate=float(min(found.error, found.radius)),
        bounds=(float(low), float(high)),
        proven=is_proven,
        converged=is_met,
        message=" ".join(filter(None, notes)),
    )
    if is_met:
        return Report(result)
    if not found.unique:
        return Report(result, _NOT_UNIQUE, NonUniqueWarning)
    return Report(result, f"{_shortfall(question, found)} {_CAUSES[found.obstacle]}")


def _shortfall(question: Question, found: Answer) -> str:
    what = "mean" if isinstance(question, Mean) else "passage time"
    asked = f"Asked for the {what} to a relative {question.rtol:g}, but"
    if found.bounds is not None:
        low, high = found.bounds
        return f"{asked} it is only proved to lie between {low:.10g} and {high:.10g}."
    if math.isinf(found.error):
        return f"{asked} the error of {found.value:.6g} is unknown."
    return f"{asked} {found.value:.10g} may be off by {found.error:.1e}, with no proof."
