"""The public face of a reaction network."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from .._models.markov import MarkovGenerator
from .._results.mean import MeanResult
from .._warnings import warn
from .arguments import check_counts, check_ignore, check_names
from .box import Box
from .equations import parse_reactions
from .functions import OfCounts
from .reaction import Reaction
from .result import NetworkResult
from .scheme import SEARCHED_COUNTS, Scheme, analyse

_SOLVER_KEYWORDS = (
    "rank_tol", "tol", "maxiter", "tails", "v0", "rng", "callback", "progress",
    "options",
)  # fmt: skip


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

    #: With those that the initial counts never let fire, but another start may.
    _reactions: list[Reaction] | None = None

    def __init__(
        self,
        initial: Mapping[str, int],
        reactions: list[Reaction],
        ignore: Iterable[str] = (),
    ) -> None:
        ignored = check_ignore(ignore, initial)
        kept = {s: count for s, count in initial.items() if s not in ignored}
        self._reactions = _without(reactions, ignored)
        self._scheme = analyse(kept, self._reactions)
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
        searched = {s: scheme.initial[s] + SEARCHED_COUNTS for s in scheme.rays}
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

    def stationary_mean(
        self,
        f: Any,
        *,
        rtol: float = 1e-6,
        prove: bool = False,
        bounds: Mapping[str, int] | int | None = None,
        progress: bool = False,
        rng: Any = None,
    ) -> MeanResult:
        """Find the mean of a function of the counts in the long run.

        Parameters
        ----------
        f : dict or list of dict
            A product ``{species: values}``, or a list of them to be added. The values
            are a function of an array of counts, or a vector for the counts 0, 1, 2
            and so on. A vector bounds its species, unless it ends in equal values.
        rtol, prove, progress, rng
            As in `stationary_mean`.
        bounds : dict or int, optional
            As in `stationary_distribution`. The others are raised until the mean rests.

        Returns
        -------
        MeanResult
            As from `stationary_mean`. It is ``proven`` only for the whole network:
            what is proved within the bounds is in its ``message``.

        Examples
        --------
        >>> from lowrank_perron import reaction_network
        >>> network = reaction_network([("-> X", 5), ("X ->", 1)])
        >>> f"{network.stationary_mean({'X': lambda n: n >= 30}).value:.5e}"
        '2.81752e-14'
        """
        from .._run.means import check_options  # these load the solvers
        from . import means

        options = check_options(rtol, prove, None, progress, rng)
        f, given = OfCounts(f, self.species, "f"), self._check_bounds(bounds)
        return means.stationary_mean(self._scheme, given, f, options)

    def passage_time(
        self,
        target: Any,
        start: Mapping[str, int] | Sequence[int] | None = None,
        *,
        rtol: float = 1e-6,
        prove: bool = False,
        bounds: Mapping[str, int] | int | None = None,
        progress: bool = False,
        rng: Any = None,
    ) -> MeanResult:
        """Find the mean time until the counts first enter a set, as at extinction.

        Parameters
        ----------
        target : dict or list of dict
            Conditions ``{species: values}`` that must all hold, or a list of them of
            which one must. The values are zeros and ones, given as for
            `stationary_mean`. A vector goes on at its last value.
        start : dict or tuple of int, optional
            The counts that differ from `initial`, or one for each of `species`.
        rtol, prove, bounds, progress, rng
            As in `stationary_mean`.

        Returns
        -------
        MeanResult
            Its value is inf if the target may never be reached.

        Examples
        --------
        >>> from lowrank_perron import reaction_network
        >>> decay = reaction_network([("X ->", 1)], initial={"X": 3})
        >>> round(decay.passage_time({"X": lambda n: n == 0}).value, 6)
        1.833333
        """
        from .._run.means import check_options
        from . import means

        options = check_options(rtol, prove, None, progress, rng)
        target, scheme = OfCounts(target, self.species, "target"), self._started(start)
        return means.passage_time(
            scheme, self._check_bounds(bounds, scheme), target, options
        )

    def _started(self, start: Any) -> Scheme:
        """Return the scheme of the network when it starts from other counts."""
        if isinstance(start, list | tuple) and len(start) == len(self.species):
            start = dict(zip(self.species, start, strict=True))
        counts = check_counts(start, "start")
        check_names(counts, self.species, "start")
        if counts.items() <= self.initial.items():
            return self._scheme
        return analyse(self.initial | counts, self._reactions or self._scheme.reactions)

    def _check_bounds(
        self, bounds: Any, scheme: Scheme | None = None
    ) -> dict[str, int]:
        scheme = scheme or self._scheme
        if isinstance(bounds, numbers.Real):
            bounds = dict.fromkeys(scheme.rays, bounds)
        given = check_counts(bounds, "bounds")
        check_names(given, self.species, "bounds")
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
    given = check_counts(initial, "initial")
    species, parsed = parse_reactions(reactions, given)
    check_names(given, species, "initial")
    network = ReactionNetwork(dict.fromkeys(species, 0) | given, parsed, ignore)
    absent = [s for s, count in network._scheme.fixed.items() if not count]
    if absent and given.keys().isdisjoint(absent) and all(r.constant for r in parsed):
        raise ValueError(
            f"No reaction can ever make {', '.join(absent)} from the initial counts. "
            f"Say how many molecules there are, as in initial={{{absent[0]!r}: 1}}."
        )
    return network


def _without(reactions: list[Reaction], ignored: set[str]) -> list[Reaction]:
    """Return the reactions as the other species see them."""
    kept = []
    for r in reactions:
        change = {s: by for s, by in r.change.items() if s not in ignored}
        if not (change and r.constant):
            continue
        if read := [s for s in r.reads if s in ignored]:
            raise ValueError(
                f"ignore has {read[0]!r}, but the rate of {r.name!r} depends on it, "
                f"and that changes {', '.join(change)}. Ignore those too, or keep "
                f"{read[0]!r}."
            )
        kept.append(r._replace(change=change))
    return kept
