"""Recognises the labels in a solution's table that name no bus or branch: totals such as the loss, notes and titles."""

import re
from collections.abc import Collection

from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.objectives.base import Objective
from orpd_hybrid.core.siting.feeder import is_feeder
from orpd_hybrid.solutions.spelling import LONGEST_LABEL, Quantity, key_of, plain_label, read_spelling, split_label
from orpd_hybrid.tables.numbers import Printed, plain_unit

_SUMMARY = re.compile(
    r"loss|deviation|index|objective|fitness|cost|reduc|saving|improve|iteration|evaluation|feasib|violation"
    r"|^(?:cpu|run|elapsed|execution|comput\w*|simulation)?time|^(?:total|sum|best|mean|average|worst|std|success|gap)"
    r"|^(?:t?pl|apl|rpl|ql|t?vd|svd|vsi|l|lj|lmax|maxl|cpu|seconds|psave|sd|rank|seed|value|obj|f)(?:mw|mvar|pu|s)?$"
)
_OBJECTIVE_SPELLINGS = {
    "loss": r"(?:(?:total|active|real|power|p)*loss(?:es)?|[at]?pl)"
    r"(?:(?:with|after)(?:dgs?|capacitors?|compensation)?)?(?:(?:in)?kw)?",
    "tvd": r"t?vd|(?:total)?(?:voltage)?deviation",
    "lindex": r"l(?:max|index)",
    "cost": r"(?:total|fuel|generation)*costs?",
    "emission": r"(?:total)?emissions?",
}
_REMARK = re.compile(r"\s*(?:[#%*\u2020]|//|(?:notes?|source|table|page|from|exported|generated)\b)", re.I)
_WORDS_OF_PROSE = 5  # A label with at least this many words is taken for a note, not for a misspelt name.

_TAP = r"\btaps?\b|transformer|\b[ou]?ltcs?\b|turns ratio|^ratios?\b"
_SHUNT = r"capacitor|shunt|compensat|\b(?:svcs?|caps?|banks?|var sources?|reactive (?:power )?sources?)\b"
_DEVICE = re.compile(
    rf"{_TAP}|{_SHUNT}|reactor|statcom|tcsc|tcps|upfc|sssc|phase shift|wind|solar|batter|\b(?:facts|pv|dg|wt)\b"
    r"|\b[vu] ?(?:slack|ref|swing)\b|(?:slack|reference|swing)(?: bus)? volt|\bq ?(?:c|sh|svc)\b"
    r"|^(?:v ?g|t)\b(?! ?[(\[]s)"
)
_PLACE = re.compile(r"\b(?:bus|node|line|branch) ?\d|\d ?[-\u2010-\u2015\u2212] ?\d")
# This matches labels whose number is not the bus of a control: it belongs to an objective (F1), a gas (CO2) or a count
# of runs, or says where an extreme value was found.
_NUMBERED_FIGURE = re.compile(
    r"^(?:f|j|of|obj|l|run|trial)\W?\d+\b|\b(?:co|so|no) ?2\b|\d+ (?:runs|trials)|\b10\^?\W?\d|emission"
    r"|\b[vl]? ?(?:min|max)(?:imum)?\b.*|\b(?:lowest|highest|weakest)\b.*"
)
# This matches the labels of pandapower controllers' set points.
# Exported schedules list them, but they can be skipped, because the power flows here do not run controllers.
_CONTROLLER = re.compile(r"controller\W*\d")
_NO_SETTING = re.compile(r"loss|deviation|index|angle|flow|cost|limit|range|stability|position|\b(?:min|max|step)")


def is_summary(label: str) -> bool:
    """Return whether the label names a summary figure that tables print with the controls, such as the loss."""
    return _SUMMARY.search(split_label(label[:LONGEST_LABEL])[0]) is not None


def objective_in(label: str, objectives: Collection[Objective]) -> str | None:
    """Return the name of the objective that the label stands for, such as "loss" for "Ploss (MW)", or else None.

    An exact name counts first, then a user's objective in any case and punctuation, and then the usual spellings. So a
    user's objective called "deviation" is not taken for the built-in voltage deviation.
    """
    key = split_label(label[:LONGEST_LABEL])[0]
    bare = re.split(r"[(\[]", label)[0].strip()
    exact = [each.name for each in objectives if each.name == bare]
    own = [each.name for each in objectives if each.is_own and key_of(each.name) == key]
    found = exact or own or [each.name for each in objectives if not each.is_own and _is_usual_name(key, each)]
    return found[0] if len(found) == 1 else None


def _is_usual_name(key: str, objective: Objective) -> bool:
    spellings = _OBJECTIVE_SPELLINGS.get(objective.name, objective.name)
    is_spelt = re.fullmatch(f"(?:{spellings})(?:{plain_unit(objective.unit)})?", key) is not None
    return is_spelt or key == objective.metric.replace("_", "")


def is_unit_of(unit: str, objective: Objective) -> bool:
    """Return whether `unit`, as `plain_unit` spells it, is empty or is the objective's own unit.

    The unit of a user's objective is not known, so any unit is accepted for it.
    """
    if objective.is_own:
        return True
    without_currency = re.sub("^(usd|eur|ton(ne)?s?|t)?(per)?(hr|hour|h)$", "h", unit)
    return without_currency in ("", plain_unit(objective.unit).lstrip("t") or "pu")


def in_own_unit(printed: Printed, objective: Objective, grid: Grid) -> Printed | None:
    """Return a printed value of an objective in that objective's own unit, or None if it is marked with another.

    A loss in kW is converted. So is one without a unit, on a feeder whose whole load it would exceed in MW.
    """
    if objective.unit == "MW" and not objective.is_own:
        load_mw = -grid.injection.real.clip(max=0).sum() * grid.base_mva
        is_too_large = objective.name == "loss" and 0 < load_mw < printed.number
        if printed.unit == "kw" or (not printed.unit and is_too_large and is_feeder(grid)):
            return Printed(printed.number.scaleb(-3), "mw")
    return printed if is_unit_of(printed.unit, objective) else None


def is_remark(label: str) -> bool:
    """Return whether the label is a note, a caption or prose, and so not the name of a value."""
    return _REMARK.match(label) is not None or len(label.split()) >= _WORDS_OF_PROSE


def is_set_point(label: str) -> bool:
    """Return whether the label is the set point of a pandapower controller, such as controller.0.vm_set_pu.

    Exported schedules list these, but they are skipped on reading, because the power flows here run no controllers.
    """
    return bool(re.fullmatch(r"controller\.[^.]+\.vm_(lower|upper|set)_pu(\.\d+)?", label))


def may_be_setting(label: str) -> bool:
    """Return whether an unrecognised label may still stand for something that changes the power flow."""
    text = _words(label)
    if is_summary(label) or _REMARK.match(label) or _CONTROLLER.match(text):
        return False
    if is_remark(label):
        return bool(_DEVICE.search(text) and _PLACE.search(text))
    return bool(_DEVICE.search(text) or re.search(r"\d", _NUMBERED_FIGURE.sub("", text)) or not re.search(r"\w", text))


def quantity_in_title(title: str) -> Quantity | None:
    """Return the quantity that a title such as "Generator voltages" announces, or None unless it names just one."""
    text = _words(title)
    if _NO_SETTING.search(text):
        return None
    key = split_label(title[:LONGEST_LABEL])[0]
    if key.isalpha() and (symbol := read_spelling(f"{key.removesuffix('i')}1")):
        return symbol.quantity
    generator = re.search(r"\bgen(?:erat\w+|s)?\b", text)
    found = []
    if "voltage" in text:
        of_loads = Quantity.LOAD_VOLTAGE if re.search(r"\b(?:load|pq)\b", text) else Quantity.VOLTAGE
        found.append(Quantity.GENERATOR_VOLTAGE if generator else of_loads)
    if re.search(_TAP, text):
        found.append(Quantity.TAP)
    if re.search(_SHUNT, text):
        found.append(Quantity.SHUNT)
    elif "reactive" in text and "dispatch" not in text:
        found.append(Quantity.REACTIVE_OUTPUT if generator else Quantity.REACTIVE)
    if re.search(r"\b(?:active|real)\b", text) or (generator and not found and re.search(r"\bmw\b", text)):
        found.append(Quantity.ACTIVE_OUTPUT)
    return found[0] if len(found) == 1 else None


def _words(label: str) -> str:
    return plain_label(label[: 2 * LONGEST_LABEL]).replace("_", " ")
