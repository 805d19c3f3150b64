"""The public function that reads a reaction network from SBML."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from ..._validation import check_positive
from ..._warnings import warn
from ..arguments import check_counts, check_ignore, check_names
from ..network import ReactionNetwork
from .document import read_document
from .kinetics import as_reactions, one_way, placeholders, warn_of_exhaustion
from .model import Model, Step


def read_sbml(
    path: Any = None,
    size: float | str | None = None,
    ignore: Iterable[str] = (),
    *,
    initial: Mapping[str, int] | None = None,
    source: Any = None,
) -> ReactionNetwork:
    """Read a reaction network from SBML of level 2 or 3. It needs python-libsbml.

    A count is `size` times an amount, and a propensity is `size` times a kinetic law.
    A reversible reaction's net rate is split into its two directions. Local
    parameters, boundary species, compartments and concentrations, function
    definitions, initial assignments and assignment rules are understood.

    Parameters
    ----------
    path : path, open file, str or bytes
        The file, or its content.
    size : float or "auto", optional
        The number of molecules in one unit of amount, for a file in moles or
        concentrations. ``"auto"`` takes it from the declared units. Initial counts are
        then rounded. By default the amounts must be counts already. A dict in this
        place is taken as `initial`.
    ignore : sequence of str, optional
        Species to leave out, such as a product that only accumulates, or a reactant
        that stands for nothing. No other species' rates may depend on them.
    initial : dict, optional
        Counts of molecules that replace the file's initial amounts.
    source : optional
        Another name for `path`.

    Returns
    -------
    ReactionNetwork
        Its species are named by their identifiers. Those set by a rule are left out.

    Raises
    ------
    ValueError
        If the file is invalid, or has an event, a delay, a rate or algebraic rule, a
        law that depends on time, or a net rate that is no plain difference, or if no
        reaction can fire. Also past 32 MiB, 200 levels of nesting, 1000 species or
        10,000 reactions.

    Warns
    -----
    UserWarning
        If moles are read as counts, a default is assumed, a species is rounded away or
        can never be made, a law stays positive when its reactant is used up, or
        an irreversible reaction may run backwards.

    See Also
    --------
    reaction_network : The same from a list of reactions.

    Examples
    --------
    >>> from lowrank_perron import read_sbml
    >>> network = read_sbml("model.xml", size=100, ignore=["waste"])  # doctest: +SKIP
    >>> result = network.stationary_distribution()  # doctest: +SKIP
    """
    if (path is None) == (source is None):
        raise TypeError(
            "read_sbml() needs one file. Pass it as path, the first argument."
        )
    if hasattr(size, "items") and initial is None:
        size, initial = None, size  # type: ignore[assignment]
    size, given = _check_size(size), check_counts(initial, "initial")
    # The document owns the model, so it must outlive it.
    document = read_document(source if path is None else path)
    model = Model(document.getModel(), given, size)
    check_names(given, model.names, "initial")
    ignored = check_ignore(ignore, model.names)
    written = model.steps()
    counts = model.initial_counts(ignored)
    steps = one_way(written, counts, document.getLevel(), is_scaled=size is not None)

    known, inferred = placeholders(steps, counts, model.empty_sets() | ignored)
    inferred -= given.keys()
    constant = known | inferred
    network = ReactionNetwork(counts, as_reactions(steps, constant), ignored)
    _check_alive(network, steps, constant, given)
    if inferred:
        names = [step.name for step in steps if inferred & step.reactants.keys()]
        warn(
            f"No law reads {', '.join(sorted(inferred))}, which starts at zero and is "
            f"consumed by {', '.join(map(repr, names))}. It was taken to stand for "
            f"nothing. To confirm that, pass ignore={sorted(inferred)}."
        )
    warn_of_exhaustion(steps, counts, constant | ignored)
    return network


def _check_size(size: Any) -> float | str | None:
    if isinstance(size, str) and size != "auto":
        raise ValueError(f"size must be a number or 'auto', got {size!r}.")
    return size if isinstance(size, str | None) else check_positive(size, "size")


def _check_alive(
    network: ReactionNetwork,
    steps: Sequence[Step],
    constant: Collection[str],
    given: Collection[str],
) -> None:
    """Object to species that are never there, unless the user set one to zero."""
    present = {*constant, *(s for axis in network.axes for s in axis)}
    absent = [s for s, count in network.initial.items() if not (count or s in present)]
    if any(s in given for s in absent):
        return
    # One that no reaction makes is the likeliest cause of the others' absence.
    made = {s for step in steps for s, by in step.change.items() if by > 0}
    absent.sort(key=made.__contains__)
    if not network.axes:
        example = f", as in initial={{{absent[0]!r}: 1}}" if absent else ""
        raise ValueError(
            "No reaction can fire from the initial counts. Say how many molecules "
            f"there are{example}, or check the rate constants."
        )
    reactants = {s for step in steps for s in step.reactants}
    if lacking := [s for s in absent if s in reactants]:
        warn(
            f"No reaction can ever make {', '.join(lacking)} from the initial counts. "
            f"If they should be there, say so, as in initial={{{lacking[0]!r}: 1}}."
        )
