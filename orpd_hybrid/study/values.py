"""The types of the values in a study file, each with its pydantic validators."""

import keyword
import re
from datetime import date, time
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
)

from orpd_hybrid.core.formulas.flow import NAMES
from orpd_hybrid.core.formulas.source import Source
from orpd_hybrid.core.formulas.text import CONSTANTS, FUNCTIONS
from orpd_hybrid.core.limits import MAX_VM_PU
from orpd_hybrid.core.objectives import OBJECTIVES, stored_objective

MAX_COEFFICIENTS = 12
_MAX_LOG_IRRADIANCE = 10  # exp(10) W/m² is sixteen times the irradiance above the atmosphere.
MAX_NAME_CHARACTERS = 60
MAX_FORMULAS = 1000  # the most objectives, and the most constraints, in one study
# A user's objective may not have one of these names. They are the names that formulas use, and the other columns of the
# tables in which an objective's value is listed.
RESERVED_NAMES = {
    *(*NAMES, *FUNCTIONS, *CONSTANTS, *(each.metric for each in OBJECTIVES.values())),
    *(
        "value",
        "state",
        "outage",
        "outages",
        "weight",
        "feasible",
        "violations",
        "slack_p_mw",
        "min_vm_pu",
        "max_vm_pu",
    ),
}


def _ordered(ends: list[float]) -> list[float]:
    if len(ends) != 2:
        raise ValueError(f"a range is two numbers, not {len(ends)}. Write [lowest, highest]")
    if not ends[0] <= ends[1]:
        raise ValueError(f"the range {ends} is reversed or empty. Write [lowest, highest]")
    return ends


def _in_per_unit(ends: list[float]) -> list[float]:
    if ends[0] > MAX_VM_PU:
        raise ValueError(f"{ends} looks like percent or kV. Give it in per unit, such as [0.95, 1.10]")
    return ends


def integer_keys(table: Any) -> Any:
    """Convert a table's keys to integers, since TOML keys are always strings."""
    if not isinstance(table, dict):
        return table
    for key in table:
        if not (key.isascii() and key.isdigit() and key == str(int(key))):
            raise ValueError(f"the key '{key}' is not a plain whole number. Write, for example, {{ 2 = ... }}")
    return {int(key): value for key, value in table.items()}


def flatten_keys(table: Any) -> Any:
    """Flatten nested tables into dotted names, since TOML reads an unquoted gen.3.vm_pu as nested tables."""
    if not isinstance(table, dict):
        return table
    flat: dict[str, Any] = {}
    for key, value in table.items():
        nested = isinstance(value, dict) and value
        entries = {f"{key}.{rest}": inner for rest, inner in flatten_keys(value).items()} if nested else {key: value}
        if twice := flat.keys() & entries.keys():
            raise ValueError(f"'{twice.pop()}' is given twice. Keep one")
        flat |= entries
    return flat


def _usable_names(objectives: dict[str, Any]) -> dict[str, Any]:
    for name in objectives:
        if not re.fullmatch(rf"[A-Za-z]\w{{0,{MAX_NAME_CHARACTERS - 1}}}", name, re.ASCII) or keyword.iskeyword(name):
            raise ValueError(
                f"'{name[:60]}' cannot be an objective's name. Use up to {MAX_NAME_CHARACTERS} letters, digits and "
                "underscores, with a letter first"
            )
        if name in RESERVED_NAMES:
            raise ValueError(f"'{name}' is a built-in quantity, function or column. Choose another name")
    return objectives


def _printable_names(constraints: dict[str, Any]) -> dict[str, Any]:
    for name in constraints:
        if not (name.strip() and name.isprintable() and len(name) <= MAX_NAME_CHARACTERS):
            raise ValueError(f"{name[:60]!r} cannot be a constraint's name. Use 1 to {MAX_NAME_CHARACTERS} characters")
    return constraints


def _unit_keys(table: dict[str, Any]) -> dict[str, Any]:
    """Check that every key names a generating unit: a bus such as 2, or a bus and a unit there such as 2_1."""
    for key in table:
        if not re.fullmatch(r"(0|[1-9]\d{0,14})(_[1-9]\d{0,5})?", key, re.ASCII):
            raise ValueError(f"the key '{key[:60]}' is no bus. Write 2, or 2_1 for the first of several units at bus 2")
    return table


def _numbers(count: int, names: str) -> AfterValidator:
    """Return a validator that requires exactly `count` numbers. `names` lists them in the error message."""

    def check(numbers: list[float]) -> list[float]:
        if len(numbers) != count:
            raise ValueError(f"this needs {count} numbers, not {len(numbers)}. Write [{names}]")
        return numbers

    return AfterValidator(check)


def _rising_speeds(speeds: list[float]) -> list[float]:
    cut_in, rated, cut_out = speeds
    if not 0 <= cut_in < rated <= cut_out:
        raise ValueError(f"the speeds {speeds} do not rise from 0 or more. Write [cut-in, rated, cut-out], in m/s")
    return speeds


def _rising_irradiances(irradiances: list[float]) -> list[float]:
    if irradiances[0] > irradiances[1]:
        raise ValueError(f"the irradiances {irradiances} are reversed. Write [knee, standard], such as [120, 800]")
    return irradiances


def _is_of_a_logarithm(number: float) -> float:
    if abs(number) > _MAX_LOG_IRRADIANCE:
        raise ValueError(
            f"{number:g} is too far from 0. mu and sigma describe the natural logarithm of the irradiance in W/m², "
            "such as mu = 6 and sigma = 0.6"
        )
    return number


ObjectiveName = Annotated[str, AfterValidator(lambda text: stored_objective(text).name)]
OwnObjectives = Annotated[
    dict[str, Annotated[Any, AfterValidator(lambda given: Source.of(given, is_constraint=False))]],
    Field(max_length=MAX_FORMULAS),
    AfterValidator(_usable_names),
]
OwnConstraints = Annotated[
    dict[str, Annotated[Any, AfterValidator(lambda given: Source.of(given, is_constraint=True))]],
    Field(max_length=MAX_FORMULAS),
    AfterValidator(_printable_names),
]
Finite = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Range = Annotated[list[Finite], AfterValidator(_ordered)]
PerUnitRange = Annotated[list[Positive], AfterValidator(_ordered), AfterValidator(_in_per_unit)]
OpenRange = Annotated[list[float], AfterValidator(_ordered)]
Numbers = Annotated[list[int], Field(min_length=1)]
ByNumber = Annotated[dict[int, Finite], BeforeValidator(integer_keys)]
Ratings = Annotated[dict[int, Annotated[float, Field(ge=0)]], BeforeValidator(integer_keys)]
ByUnit = AfterValidator(_unit_keys)
Polynomial = Annotated[list[Finite], Field(min_length=1, max_length=MAX_COEFFICIENTS)]
ValvePoint = Annotated[list[Finite], _numbers(2, "d, e")]
EmissionCurve = Annotated[list[Finite], _numbers(5, "alpha, beta, gamma, omega, mu")]
# Below this shape, the mean of a Weibull distribution is near to overflowing. Real wind has a shape of 1 to 4.
WeibullShape = Annotated[float, Field(ge=0.01, allow_inf_nan=False)]
WindSpeeds = Annotated[list[Finite], _numbers(3, "cut-in, rated, cut-out"), AfterValidator(_rising_speeds)]
LogMean = Annotated[Finite, AfterValidator(_is_of_a_logarithm)]
LogDeviation = Annotated[Positive, AfterValidator(_is_of_a_logarithm)]
Irradiances = Annotated[list[Positive], _numbers(2, "knee, standard"), AfterValidator(_rising_irradiances)]


def outage_keys(given: Any) -> list[int | str]:
    """Normalise a study's outages to a list of branch rows, or of keys such as "line.3".

    "all" becomes "*", and a table such as { line = [3] } becomes ["line.3"]. So does pandapower's own form,
    { line = { index = [3] } }. The pair of buses [28, 27] in a list becomes "28-27".
    """
    if isinstance(given, dict) and list(given) == ["index"]:
        return outage_keys(given["index"])
    if isinstance(given, dict):
        return [f"{table}.{key}" for table, indices in given.items() for key in outage_keys(indices)]
    if given == "all":
        return ["*"]
    keys: list[Any] = [_joined_buses(each) for each in given] if isinstance(given, list) else [None]
    if not all(type(each) in (int, str) for each in keys):
        raise ValueError(f'it is {str(given)[:60]!r}. Write "all", or a list such as [3, 5], ["28-27"] or ["line.3"]')
    return keys


def _joined_buses(given: Any) -> Any:
    """Return a list of two buses, with or without a circuit, as text such as "28-27". Anything else is unchanged."""
    is_pair = isinstance(given, list) and len(given) in (2, 3) and all(type(each) in (int, str) for each in given)
    return "-".join(map(str, given)) if is_pair else given


def as_name(name: Any) -> Any:
    """Convert a state's name to text if TOML parsed it as an integer, a date or a time."""
    return str(name) if isinstance(name, int | date | time) else name


def _places(given: Any) -> Any:
    """Return "all" or a list of numbers. A net's line may be written as 3 or as "line.3"."""
    if given == "all":
        return given
    numbers = given if isinstance(given, list) and given else [None]
    numbers = [int(str(each)[5:]) if re.fullmatch(r"line\.\d{1,15}", str(each), re.ASCII) else each for each in numbers]
    if not all(type(each) is int and abs(each) < 10**15 for each in numbers):
        raise ValueError(f'it is {str(given)[:60]!r}. Write "all", or a list of numbers such as [12, 24, 30]')
    return numbers


def _max_changes(given: Any) -> Any:
    if not (given is None or given == "fewest" or (type(given) is int and given >= 0)):
        raise ValueError(f'it is {repr(given)[:60]}. Write a whole number from 0, without quotes, or "fewest"')
    return given


Places = Annotated[list[int] | Literal["all"], BeforeValidator(_places)]
MaxChanges = Annotated[int | Literal["fewest"] | None, BeforeValidator(_max_changes)]
OutageKeys = Annotated[list[Any], BeforeValidator(outage_keys)]
NotNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
