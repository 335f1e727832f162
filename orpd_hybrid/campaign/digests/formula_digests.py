"""Hashes each of a user's objectives and constraints.

A benchmark campaign that refuses to resume can then name the formula that has changed.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping

from orpd_hybrid.campaign.digests.optimiser_digests import CODE, optimiser_digests
from orpd_hybrid.core.states import Condition, States
from orpd_hybrid.errors import abridge
from orpd_hybrid.util.digests import digest

Digests = Mapping[str, Mapping[str, str]]
_GRAPH = "its graph"


def formula_digests(states: States) -> dict[str, dict[str, str]]:
    """Return the hashes of each objective and constraint, under a title such as "constraint 'budget'".

    A traced formula has one hash, of its expression graphs in all operating states. The graph of a function that
    cannot be traced holds only sample values, so such a function's code and the variables that it reads are hashed too.
    """
    graphs = defaultdict(list)
    functions = dict[str, object]()
    for state in range(len(states)):
        formulas = states.system(Condition(state)).grid.formulas
        for name, formula in formulas.objectives.items():
            graphs[f"objective '{name}'"].append(formula.digest)
        for constraint in formulas.users_constraints:  # A machine's limits are hashed with the network and the study.
            graphs[f"constraint '{constraint.elements[0]}'"].append(constraint.digest)
        functions |= {box.what: box.source.function for each in formulas.every_formula for box in each.black_boxes}
    digests = {what: {_GRAPH: digest(found)} for what, found in graphs.items()}
    for what, function in functions.items():
        digests[what] |= optimiser_digests(function)
    return digests


def changed_formulas(old: Digests, new: Digests) -> Iterator[str]:
    """Yield a clause for each objective or constraint that differs between two results of `formula_digests`."""
    for what in {**old, **new}:
        if what not in new:
            yield f"the {what} was removed"
        elif what not in old:
            yield f"the {what} was added"
        elif old[what] != new[what]:
            shared = [name for name in old[what] if name in new[what] and name not in (_GRAPH, CODE)]
            variables = [name for name in shared if old[what][name] != new[what][name]]
            yield f"the {what} reads another {abridge(variables)}" if variables else f"the {what} has changed"
