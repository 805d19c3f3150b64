"""What a call for one number returns."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True, repr=False)
class MeanResult:
    """A stationary mean or a mean passage time. ``float(result)`` is its value.

    Attributes
    ----------
    value : float
        The best estimate. It is inf for a target that may never be reached.
    error_estimate : float
        Its estimated absolute error; inf where the method cannot tell.
    bounds : (float, float)
        The exact number lies between them, round-off included. An end that could not
        be proved is infinite.
    proven : bool
        Whether both `bounds` were proved.
    converged : bool
        Whether the run did what was asked. If not, it also warned.
    message : str
        How the number was found, and what fell short.
    """

    value: float
    error_estimate: float
    bounds: tuple[float, float]
    proven: bool
    converged: bool
    message: str

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        low, high = self.bounds
        parts = [
            f"{self.value:.10g} +- {self.error_estimate:.1e}",
            f"proved in [{low!r}, {high!r}]" if self.proven else "not proved",
            "" if self.converged else "not converged",
        ]
        return f"<MeanResult {', '.join(filter(None, parts))}>"
