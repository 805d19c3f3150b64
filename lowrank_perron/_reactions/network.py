"""The public face of a reaction network."""

from __future__ import annotations

import numbers
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from .._models.markov import MarkovGenerator
from .._validation import check_count
from .._warnings import warn
from .box import Box
from .equations import parse_reactions
from .reaction import LARGEST_COUNT, Reaction
from .result import NetworkResult
from .scheme import analyse

_SOLVER_KEYWORDS = (
    "rank_tol", "tol", "maxiter", "tails", "v0", "rng", "callback", "progress",
    "options",
)  # fmt: skip
_SEARCHED_COUNTS = 1024  # above the initial one, for a limit set by a propensity


class ReactionNetwork:
    """Species, and the reactions among them. Build one with `reaction_network`.

    Attributes
    ----------
    species : tuple of str
        The names, in order of appearance.
    initial : dict
        The count that each starts from.
    axes : tuple of tuple of str
        The species on each axis of the grid. Those tied by a conserved total share
        one, and constant ones have none.

    Examples
    --------
    >>> from lowrank_perron import reaction_network
    >>> gene = [("off <-> on", (1, 2)), ("on -> on + M", 10), ("M ->", 1)]
    >>> reaction_network(gene, initial={"off": 1}).axes
    (('off', 'on'), ('M',))
    """

    def __init__(
        self,
        initial: Mapping[str, int],
        reactions: list[Reaction],
        ignore: Iterable[str] = (),
    ) -> None:
        ignored = _check_ignore(ignore, initial)
        kept = {s: count for s, count in initial.items() if s not in ignored}
        self._scheme = analyse(kept, _without(reactions, ignored))
        self._n_reactions = len(reactions)
        for reaction, species in self._scheme.idle_catalysts():
            warn(
                f"{reaction!r} lists {species} as a reactant, but can fire without "
                f"it: a function is the whole propensity. Multiply that by {species}, "
                f"or take {species} off both sides."
            )

    @property
    def species(self) -> tuple[str, ...]:
        """The names, in order of appearance."""
        return tuple(self._scheme.initial)

    @property
    def initial(self) -> dict[str, int]:
        """The count that each species starts from."""
        return dict(self._scheme.initial)

    @property
    def axes(self) -> tuple[tuple[str, ...], ...]:
        """The species on each axis of the grid."""
        return tuple(self._scheme.axes)

    def generator(
        self, bounds: Mapping[str, int] | int | None = None
    ) -> MarkovGenerator:
        """Return the chain in which no reaction takes a count past its bound.

        Parameters
        ----------
        bounds : dict or int, optional
            The largest count of each species that the network does not limit itself,
            or one count for all of them.

        Returns
        -------
        MarkovGenerator
            Each of `axes` holds the counts that can be reached, in increasing order.
            A single axis is padded to the shape ``(n, 1)``.
        """
        scheme, given = self._scheme, self._check_bounds(bounds)
        searched = {s: scheme.initial[s] + _SEARCHED_COUNTS for s in scheme.rays}
        box = Box(scheme, scheme.caps | searched | given)
        if missing := [s for s in box.edges if s not in given]:
            raise ValueError(
                f"bounds lacks {', '.join(missing)}. Give the largest count of each, "
                f"as in bounds={{{missing[0]!r}: 100}}, or pass the bounds of a result."
            )
        return box.generator()

    def stationary_distribution(
        self,
        rank: int | None = None,
        *,
        bounds: Mapping[str, int] | int | None = None,
        **keywords: Any,
    ) -> NetworkResult:
        """Find the distribution of the counts in the long run.

        Parameters
        ----------
        rank : int, optional
            That of the nonnegative factors. Means and marginals do not depend on it.
        bounds : dict or int, optional
            The largest counts of some species, or one count for all. The others are
            raised until the mass near them is below a tenth of ``tol``. A reaction that
            would pass a bound still changes the species of other axes.
        **keywords
            ``rank_tol``, ``tol``, ``maxiter``, ``tails``, ``v0``, ``rng``,
            ``callback``, ``progress`` and ``options``, as in `stationary_distribution`.
            ``tol`` aims at 1e-8 on two axes and 1e-5 on more. ``v0`` is the result for
            a similar network, whose bounds and answer are then the start.

        Returns
        -------
        NetworkResult
            With ``marginal(name)``, ``mean(name)``, ``bounds`` and ``edge_mass``.

        Raises
        ------
        ValueError
            If a count grows without limit, or a propensity is negative or undefined.

        Warns
        -----
        ConvergenceWarning
            If the bounds cut off mass or a steady state, or the solver falls short.
        NonUniqueWarning
            If the network can end in several closed classes.
        """
        from .solve import solve_network  # it loads the solvers

        if unknown := [key for key in keywords if key not in _SOLVER_KEYWORDS]:
            raise TypeError(
                f"stationary_distribution() got an unexpected keyword argument "
                f"{unknown[0]!r}. A network takes rank, bounds, "
                f"{', '.join(_SOLVER_KEYWORDS)}."
            )
        if isinstance(rank, Mapping):
            raise TypeError("rank must be an integer. Pass the bounds as bounds=.")
        previous = keywords.pop("v0", None)
        if not isinstance(previous, NetworkResult | None):
            raise TypeError(
                f"v0 must be the result for a network, got {type(previous).__name__}. "
                "For the counts to start from, build the network with initial=."
            )
        given = self._check_bounds(bounds)
        return solve_network(self._scheme, given, rank, previous, keywords)

    def _check_bounds(self, bounds: Any) -> dict[str, int]:
        scheme = self._scheme
        if isinstance(bounds, numbers.Real):
            bounds = dict.fromkeys(scheme.rays, bounds)
        given = _check_counts(bounds, "bounds")
        _check_names(given, self.species, "bounds")
        for s, bound in given.items():
            if bound < scheme.initial[s]:
                raise ValueError(
                    f"bounds[{s!r}] is {bound}, below the initial count of "
                    f"{scheme.initial[s]}. Raise it, or lower that with initial=."
                )
        return {s: n for s, n in given.items() if s not in scheme.fixed}

    def __repr__(self) -> str:
        reactions = f"{self._n_reactions} reaction" + "s" * (self._n_reactions != 1)
        return f"<ReactionNetwork of {len(self.species)} species and {reactions}>"


def reaction_network(
    reactions: Iterable[tuple[str, Any]],
    initial: Mapping[str, int] | None = None,
    ignore: Iterable[str] = (),
) -> ReactionNetwork:
    """Describe a chemical master equation by its reactions.

    Parameters
    ----------
    reactions : sequence of (str, rate)
        Equations such as ``"2 A + B -> C"``, ``"-> 5 X"`` or ``"X ->"``. A number is a
        mass-action constant: the rate for each choice of reactant molecules, so that
        ``"2 A ->"`` has the propensity ``c * A * (A - 1) / 2``. A function whose
        arguments are named after species is the propensity itself. An equation with
        ``<->`` takes a pair of rates. No reaction takes a count below zero.
    initial : dict, optional
        The counts at the start, zero by default. They fix the conserved totals, and
        which counts can be reached.
    ignore : sequence of str, optional
        Species to leave out, such as a product that only accumulates. The reactions
        that make them still fire. No other species may depend on them.

    Returns
    -------
    ReactionNetwork
        Call its ``stationary_distribution()``, or take its ``generator(bounds)``.

    See Also
    --------
    read_sbml : The same from a file.

    Examples
    --------
    >>> from lowrank_perron import reaction_network
    >>> cell = reaction_network(
    ...     [("-> M", 2), ("M ->", 1), ("M -> M + P", 5), ("P ->", 0.2)]
    ... )
    >>> round(cell.stationary_distribution().mean("P"), 4)
    50.0
    """
    given = _check_counts(initial, "initial")
    species, parsed = parse_reactions(reactions, given)
    _check_names(given, species, "initial")
    network = ReactionNetwork(dict.fromkeys(species, 0) | given, parsed, ignore)
    absent = [s for s, count in network._scheme.fixed.items() if not count]
    if absent and given.keys().isdisjoint(absent) and all(r.constant for r in parsed):
        raise ValueError(
            f"No reaction can ever make {', '.join(absent)} from the initial counts. "
            f"Say how many molecules there are, as in initial={{{absent[0]!r}: 1}}."
        )
    return network


def _check_counts(counts: Any, name: str) -> dict[str, int]:
    if counts is None:
        return {}
    if not hasattr(counts, "items"):
        raise TypeError(
            f"{name} must be a dict from species to counts, such as {{'A': 10}}, got "
            f"{counts!r}."
        )
    checked = {}
    for s, count in counts.items():
        if isinstance(count, float) and count.is_integer():  # as in 1e3
            count = int(count)
        checked[s] = check_count(count, f"{name}[{s!r}]", minimum=0)
        if checked[s] >= LARGEST_COUNT:
            raise ValueError(f"{name}[{s!r}] is {count}. Keep counts below 2**53.")
    return checked


def _check_ignore(ignore: Any, species: Collection[str]) -> set[str]:
    is_list = isinstance(ignore, Iterable) and not isinstance(ignore, str)
    names = list(ignore) if is_list else [] if ignore is None else [ignore]
    if not all(isinstance(s, str) for s in names):
        raise TypeError(
            f"ignore must be a list of names of species, such as ['P'], got {ignore!r}."
        )
    _check_names(names, species, "ignore")
    if names and set(names) == set(species):
        raise ValueError("ignore names every species. Leave at least one in.")
    return set(names)


def _without(reactions: list[Reaction], ignored: set[str]) -> list[Reaction]:
    """Return the reactions as the other species see them."""
    kept = []
    for r in reactions:
        change = {s: by for s, by in r.change.items() if s not in ignored}
        if not (change and r.constant):
            continue
        if read := [s for piece in r.pieces for s in piece.species if s in ignored]:
            raise ValueError(
                f"ignore has {read[0]!r}, but the rate of {r.name!r} depends on it, "
                f"and that changes {', '.join(change)}. Ignore those too, or keep "
                f"{read[0]!r}."
            )
        kept.append(r._replace(change=change))
    return kept


def _check_names(names: Iterable[str], species: Any, name: str) -> None:
    if unknown := [s for s in names if s not in species]:
        raise ValueError(
            f"{name} has {unknown[0]!r}, which is no species of the network. Its "
            f"species are {', '.join(species)}."
        )
