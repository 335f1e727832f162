"""Summarises audits in a short paragraph for a referee's report, claiming no more than the evidence allows."""

from collections.abc import Iterable, Iterator

from orpd_hybrid.audit.audit import Audit
from orpd_hybrid.audit.claims import Claim
from orpd_hybrid.audit.variants import INJECTION, has_capacitors, is_built_in_feeder, shunt_model_of, switches
from orpd_hybrid.core.violation import Violation, kind_in_words
from orpd_hybrid.explain.units import unit_of
from orpd_hybrid.explain.words import counted, with_unit
from orpd_hybrid.problem import Problem
from orpd_hybrid.study.locate import grid_of
from orpd_hybrid.util.text import figure, full_stop

_REQUEST = "The authors should state their line data, active outputs, limits and model of capacitors"


def capacitor_model(problem: Problem) -> str:
    """Name the problem's model of capacitors, or return "" if it has none or they are a grid's usual susceptances."""
    if not has_capacitors(problem):
        return ""
    if shunt_model_of(problem) == INJECTION:
        return "capacitors as fixed injections"
    return "capacitors as susceptances" if is_built_in_feeder(problem.name) else ""


def is_undecided(nearest: Audit) -> bool:
    """Return whether a table of devices fits no feeder only because it comes with no result to tell them apart."""
    return is_built_in_feeder(nearest.problem.name) and not (nearest.claims or nearest.table_results)


def variant_name(problem: Problem) -> str:
    controls = "discrete controls" if problem.discrete else "continuous controls"
    shunts = f", {model}" if (model := capacitor_model(problem)) else ""
    switching = ", PV-to-PQ switching" if switches(problem) else ""
    return f"{problem.name} ({controls}{shunts}{switching})"


def of_a_fit(audit: Audit, tried: int, fitting: int) -> str:
    """Write the summary paragraph of the audit on the best-fitting built-in study.

    The solution was tried on `tried` studies, and fits `fitting` of them.
    """
    sentences = [_replayed(audit, tried), f"They fit {variant_name(audit.problem)} best"]
    sentences += [f"There, {_limits(audit)}", *_values(audit)]
    if not any(each.reproduced and each.decisive for each in (*audit.claims, *audit.table_results)):
        sentences.append("No printed result confirms that this is the paper's network")
    elif fitting > 1:
        sentences.append(f"The results fit {fitting} variants, so they cannot tell which of them the paper used")
    if audit.verdict == "infeasible":
        sentences.append("The paper's own limits may differ from that variant's, and the authors should state them")
    return _paragraph(sentences)


def of_no_fit(nearest: Audit, tried: int, other_value: float | None, closest_percent: float | None) -> str:
    """Write the summary paragraph for a solution that fits none of the `tried` built-in studies.

    `nearest` is its audit on the study that comes closest. `other_value` is the objective on that study with PV-to-PQ
    switching turned the other way, or None if that was not tried. `closest_percent` is the least distance of any study
    from the printed value, if another study comes closer to that value than `nearest` does.
    """
    if is_undecided(nearest):
        sentences = [_replayed(nearest, tried), "No result is printed that could tell them apart"]
        return _paragraph(
            [*sentences, "The paper's network is thus not identified", "The authors should state its loss"]
        )
    if nearest.claims:
        finding = f"None reproduces the claimed {' and '.join(_as_printed(nearest, each) for each in nearest.claims)}"
    else:
        finding = "None fits them"
    sentences = [_replayed(nearest, tried), finding]
    if nearest.value is not None:
        sentences.append(f"The nearest, {variant_name(nearest.problem)}, gives {_found(nearest)}")
    if other_value is not None:
        found = with_unit(nearest.problem, other_value)
        sentences.append(f"{'Without' if switches(nearest.problem) else 'With'} PV-to-PQ switching, it gives {found}")
    sentences += [
        f"The table prints {_as_printed(nearest, each)}" for each in nearest.table_results if not nearest.claims
    ]
    if closest_percent is not None:
        sentences.append(f"Another variant, whose limits fit less well, comes within {closest_percent:.2g}% of that")
    sentences.append("The paper's network is thus not identified, and nothing follows about its limits")
    return _paragraph([*sentences, f"{_REQUEST}, so that the result can be checked"])


def of_several(audits: Iterable[tuple[str, Audit, bool]], unread: Iterable[str]) -> str:
    """Summarise the audits of a table's solutions, and name those that could not be read (`unread`).

    Each audit comes with its heading, and with a flag that is true if the network is known: either the user named it,
    or the solution fits a built-in study.
    """
    sentences = ["Each solution of the table was replayed in pandapower's power flow, with orpd-hybrid"]
    is_unidentified = False
    for heading, audit, fits in audits:
        if not fits:
            sentences.append(f"{heading} fits no built-in variant of the network, so nothing follows about its limits")
            is_unidentified = True
            continue
        printed = "".join(f"; {_outcome(audit, each)}" for each in (*audit.claims, *audit._unclaimed_results))
        gives = "" if audit.value is None else f"gives {_found(audit)} "
        sentences.append(f"{heading} {gives}on {variant_name(audit.problem)}, where {_limits(audit)}{printed}")
        if not all(each.reproduced for each in (*audit.claims, *audit.table_results)):
            sentences.append("That may therefore not be the network that it was found on")
            is_unidentified = True
    sentences += [f"{heading} could not be read" for heading in unread]
    if is_unidentified:
        sentences.append(_REQUEST)
    return _paragraph(sentences)


def _paragraph(sentences: Iterable[str]) -> str:
    return " ".join(map(full_stop, sentences))


def _replayed(audit: Audit, tried: int) -> str:
    buses = grid_of(audit.problem.name).removeprefix("ieee")
    networks = f"variants of the IEEE {buses}-bus system"
    if is_built_in_feeder(audit.problem.name):
        networks = "variants of the usual distribution feeders" if tried > 1 else "distribution feeder"
    replayed = "The printed control settings were replayed in pandapower's power flow, with orpd-hybrid"
    return f"{replayed}, on {tried} {networks}"


def _values(audit: Audit) -> Iterator[str]:
    if audit.value is not None:
        yield f"The power flow gives {_found(audit)}"
    for each in (*audit.claims, *audit._unclaimed_results):
        outcome = _outcome(audit, each)
        yield outcome[0].upper() + outcome[1:]
    if audit.verdict != "infeasible" and audit.reference is not None:
        optimum = with_unit(audit.problem, audit.reference)
        if audit.problem.states.has_choice:
            yield f"The best value that a search finds there, with as many devices and continuous sizes, is {optimum}"
        else:
            yield f"Ipopt's local optimum on that variant, with continuous controls, is {optimum}"


def _found(audit: Audit) -> str:
    return f"{audit.problem.objective} = {with_unit(audit.problem, audit.value)}"


def _as_printed(audit: Audit, claim: Claim) -> str:
    unit = unit_of(audit.problem, claim.objective)
    return f"{claim.objective} = {claim.printed_in(unit)} {unit.name}".rstrip()


def _outcome(audit: Audit, claim: Claim) -> str:
    printed = f"the printed {_as_printed(audit, claim)}"
    if not claim.reproduced:
        found = (
            ""
            if claim.value is None
            else f" ({figure(unit_of(audit.problem, claim.objective).of(claim.value))} was found)"
        )
        return f"{printed} is not reproduced{found}"
    return f"{printed} is reproduced" if claim.decisive else f"the settings have too few digits to test {printed}"


def _limits(audit: Audit) -> str:
    """Say in a clause whether the limits hold, and name the worst violation if they do not."""
    if not audit.converged:
        return "the power flow does not converge"
    if audit.verdict == "infeasible":
        enforced = [each for each in audit.violations if each.enforced]
        return f"{counted(len(enforced), 'limit is', 'limits are')} violated ({_worst(enforced)})"
    words = "every enforced limit holds"
    if audit.verdict == "within_rounding":
        words += " within the rounding of the printed digits"
    if unenforced := [each for each in audit.violations if not each.enforced]:
        count = counted(len(unenforced), "limit that is not enforced is", "limits that are not enforced are")
        words += f", but {count} violated ({_worst(unenforced)})"
    if left_out := len(audit.not_judged):
        words += f", but {counted(left_out, 'outage or controller was', 'outages or controllers were')} not judged"
    return words


def _worst(violations: list[Violation]) -> str:
    """Describe the first of the violations, which an audit lists worst first."""
    worst = violations[0]
    excess = f"{worst.value:.6g} against {worst.limit:.6g} {worst.unit}".removesuffix(" ratio").rstrip()
    return f"the worst: {kind_in_words(worst.kind)} at {worst.label}, {excess}"
