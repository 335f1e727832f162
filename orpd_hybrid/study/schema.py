"""The schema of a study file: a pydantic model for each TOML table, with a field for each key."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    PrivateAttr,
    Tag,
    model_validator,
)

from orpd_hybrid.core.objectives import stored_objective
from orpd_hybrid.errors import suggest
from orpd_hybrid.study.values import (
    ByNumber,
    ByUnit,
    EmissionCurve,
    Finite,
    Irradiances,
    LogDeviation,
    LogMean,
    MaxChanges,
    NotNegative,
    Numbers,
    ObjectiveName,
    OpenRange,
    OutageKeys,
    OwnConstraints,
    OwnObjectives,
    PerUnitRange,
    Places,
    Polynomial,
    Positive,
    Range,
    Ratings,
    ValvePoint,
    WeibullShape,
    WindSpeeds,
    as_name,
    flatten_keys,
    integer_keys,
    outage_keys,
)

MAX_EVALUATIONS = 10**12
BUS_COLUMNS = (
    *("bus", "type", "vm", "va", "pd", "qd", "pg", "qg", "qmin", "qmax"),
    *("qsh", "bs", "gs", "bs_pu", "gs_pu", "vmin", "vmax", "pmin", "pmax", "-"),
)
LINE_COLUMNS = ("from", "to", "r", "x", "b", "tap", "shift", "rating", "status", "pd", "qd", "-")
MAX_SITES = 100  # the most sites in one group
# For each kind of site, this has the key of its main size, an example of that key's value, and its other keys.
_SITE_KEYS = {
    "shunt": ("q_mvar", "[0, 2]", "buses"),
    "generator": ("p_mw", "[0, 3]", "buses", "q_mvar", "power_factor"),
    "series": ("compensation", "[0, 0.5]", "branches"),
}


class Section(BaseModel):
    """Base class for a table of the study file. It is immutable, strictly typed, and refuses unknown keys."""

    model_config = ConfigDict(strict=True, extra="forbid", frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        unknown = [key for key in table if key not in known] if isinstance(table, dict) else []
        if unknown:
            raise ValueError(" ".join(f"unknown key '{key}'. {suggest(key, known)}" for key in unknown))
        return table


class PlantPrices(Section):
    """The prices per MWh that make up the expected cost of a wind or solar plant.

    A plant needs every key, but a study may inherit some of them. So `Dispatcher` checks that none is missing.
    """

    direct: Finite | None = None  # the price of the scheduled output
    reserve: NotNegative | None = None  # the price of output that is scheduled but not available
    penalty: NotNegative | None = None  # the price of output that is available but not scheduled


class WindPlant(PlantPrices):
    """One entry of generators.wind: a wind farm's prices, its Weibull wind speed in m/s, and its power curve."""

    shape: WeibullShape | None = None
    scale: Positive | None = None
    speeds: WindSpeeds | None = None


class SolarPlant(PlantPrices):
    """One entry of generators.solar: a solar plant's prices, its lognormal irradiance in W/m², and its power curve."""

    mu: LogMean | None = None
    sigma: LogDeviation | None = None
    irradiances: Irradiances | None = None


class Generators(Section):
    """The [generators] table: voltage controls, output limits, active power dispatch, and cost and emission curves."""

    # The generator buses whose voltages are controls. None keeps those that the network makes controls by default.
    buses: list[int] | None = None
    vm_pu: PerUnitRange | None = None
    q_limits: bool = True
    # Whether a generator that reaches a Q limit stays there and lets its voltage move. None leaves that to the network.
    pv_pq: bool | None = None
    # Whether the slack's active power limits are enforced. None enforces them only if active power is dispatched.
    slack_p_limits: bool | None = None
    mva_limits: bool = False
    p_mw: ByNumber = {}
    q_mvar: Annotated[dict[int, OpenRange], BeforeValidator(integer_keys)] = {}
    # Whether active power is a control. None makes it one only if the objective includes cost or emission.
    dispatch: bool | None = None
    p_range_mw: Annotated[dict[str, Range], ByUnit] = {}
    # Each polynomial gives a unit's cost per hour from its output in MW, with the highest power first.
    cost: Annotated[dict[str, Polynomial], ByUnit] = {}
    valve_point: Annotated[dict[str, ValvePoint], ByUnit] = {}
    # Each curve gives a generator's emission as a function of its active power in p.u.
    emission: Annotated[dict[str, EmissionCurve], ByUnit] = {}
    # These units have an uncertain output, and its expected cost in place of any other. Each one's rating is its Pmax.
    wind: Annotated[dict[str, WindPlant], ByUnit] = {}
    solar: Annotated[dict[str, SolarPlant], ByUnit] = {}

    @property
    def gives_costs(self) -> bool:
        """Whether the study gives any unit a cost, or a part of one."""
        return bool(self.cost or self.valve_point or self.wind or self.solar)


class Loads(Section):
    """The [loads] table: the voltage range of load buses, and changes to the demand."""

    vm_pu: PerUnitRange | None = None
    p_mw: ByNumber = {}
    q_mvar: ByNumber = {}


class Buses(Section):
    """The [buses] table: voltage ranges for individual buses."""

    # Voltage ranges by bus number. A range here overrides generators.vm_pu and loads.vm_pu at that bus.
    vm_pu: Annotated[dict[int, PerUnitRange], BeforeValidator(integer_keys)] = {}


class Loading(Section):
    """The [branches.max_loading_percent] table: loading limits for the branches of a pandapower net."""

    default: Positive | None = None  # The maximum loading, in percent, of every branch that has no limit of its own.
    line: Ratings = {}
    trafo: Ratings = {}
    trafo3w: Ratings = {}


class BranchLimits(Section):
    """The [branches] table: which branch limits are enforced, and changes to ratings and impedances."""

    ratings: bool = True
    # Whether branches' angle-difference limits are enforced. None enforces them only if active power is dispatched.
    angle_limits: bool | None = None
    impedance_ratings: bool = False
    rating_mva: Ratings = {}
    r_pu: ByNumber = {}
    x_pu: ByNumber = {}
    b_pu: ByNumber = {}  # the total line-charging susceptance, not the half at each end
    max_loading_percent: Loading = Loading()


class TapGroup(Section):
    """One [[taps]] entry: transformers whose taps are controls, with the range and step that they share."""

    branches: Numbers = []
    trafo: Numbers = []
    trafo3w: Numbers = []
    ratio: PerUnitRange | None = None
    step: Positive = 0.01
    tap_pos: Range | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not (self.branches or self.trafo or self.trafo3w):
            raise ValueError("no tap is listed. Add 'branches' (MATPOWER), or 'trafo' or 'trafo3w' (pandapower)")
        if self.tap_pos is not None and self.model_fields_set & {"ratio", "step"}:
            raise ValueError("'tap_pos' uses the net's own steps. Remove 'ratio' and 'step', or 'tap_pos'")
        return self


class ShuntGroup(Section):
    """One [[shunts]] entry: shunts that are controls, with the range and step, or the values, that they share."""

    buses: Numbers = []
    shunt: Numbers = []
    q_mvar: Range | None = None
    step: Positive = 0.1
    values: Annotated[list[Finite], Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not (self.buses or self.shunt):
            raise ValueError("no shunt is listed. Add 'buses', or for a pandapower net 'shunt'")
        if self.values is not None and self.model_fields_set & {"q_mvar", "step"}:
            raise ValueError("'values' sets both the range and the steps. Remove 'q_mvar' and 'step', or 'values'")
        return self


class SgenGroup(Section):
    """One [[sgens]] entry: inverters (static generators or storage) whose reactive power is a control."""

    sgen: Numbers = []
    storage: Numbers = []
    q_mvar: Range | None = None
    # The lowest power factor that is allowed, leading or lagging.
    power_factor: Annotated[float, Field(gt=0, le=1)] | None = None
    within_sn_mva: bool = False

    @model_validator(mode="after")
    def _lists_something(self) -> Self:
        if not (self.sgen or self.storage):
            raise ValueError("no inverter is listed. Add 'sgen' or 'storage'")
        return self


class SiteTable(Section):
    """One [[sites]] entry: up to `count` new devices of one kind, whose places and sizes are controls."""

    kind: Literal["shunt", "generator", "series"]
    count: Annotated[int, Field(ge=1, le=MAX_SITES)] = 1
    buses: Places = "all"  # "all" stands for every bus without a source
    branches: Places = "all"  # MATPOWER's branch rows, or indices of a net's lines. "all" stands for every line.
    p_mw: Range | None = None
    q_mvar: Range | None = None
    # A generator with a positive power factor supplies Q in proportion to its P, and one with a negative one takes Q.
    power_factor: Annotated[float, Field(ge=-1, le=1)] | None = None
    compensation: Range | None = None  # the share that a series capacitor takes off its line's reactance
    step: Positive | None = None  # With a step, every size is a multiple of it. None leaves the sizes continuous.

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        needed, example, *optional = _SITE_KEYS[self.kind]
        if strange := sorted(self.model_fields_set - {"kind", "count", "step", needed, *optional}):
            raise ValueError(f"'{strange[0]}' does not apply to the kind '{self.kind}'. Remove it")
        if needed not in self.ranges:
            raise ValueError(f"a {self.kind} site needs a range other than 0. Add {needed} = {example} or so")
        if self.power_factor is not None and self.q_mvar is not None:
            raise ValueError("'power_factor' ties Q to P, and 'q_mvar' frees it. Keep one")
        if self.power_factor == 0:
            raise ValueError('a power_factor of 0 leaves no P. For a source of Q alone, use kind = "shunt"')
        if self.compensation and self.compensation[1] >= 1:
            raise ValueError(f"compensation {self.compensation} must stay below 1. For 50%, write [0, 0.5]")
        return self

    @property
    def places(self) -> list[int] | Literal["all"]:
        return self.branches if self.kind == "series" else self.buses

    @property
    def ranges(self) -> dict[str, list[float]]:
        """The range of each size that is a control, by its name. A range of only 0 makes no control."""
        given = {"p_mw": self.p_mw, "q_mvar": self.q_mvar, "compensation": self.compensation}
        return {name: ends for name, ends in given.items() if ends and any(ends)}

    @property
    def mvar_per_mw(self) -> float:
        return math.sqrt(1 - self.power_factor**2) / self.power_factor if self.power_factor else 0.0


class BusCodes(Section):
    """The numbers that stand for slack, generator and load buses in the type column of a user's bus table."""

    slack: int
    generator: int
    load: int

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if len({self.slack, self.generator, self.load}) < 3:
            raise ValueError("two kinds of bus have the same code. Give each its own")
        return self


def _columns(known: tuple[str, ...]) -> AfterValidator:
    """Return a validator that accepts a list of column names from `known`, in which only "-" may be repeated."""

    def check(names: list[str]) -> list[str]:
        for name in names:
            if name not in known:
                raise ValueError(f"there is no column '{name[:60]}'. Choose from: {', '.join(known)}")
            if name != "-" and names.count(name) > 1:
                raise ValueError(f"'{name}' is listed twice. Write \"-\" for a column that is not used")
        return names

    return AfterValidator(check)


class Tables(Section):
    """The [tables] table: how to read a network that is given as plain bus and line tables.

    A key that is left out is inferred from the data. If that is not possible, an error message asks for the key.
    """

    lines: str | None = None  # the file with the line table, if `network` holds only the buses
    bus_table: str | None = None  # the name of the MATLAB variable or the worksheet that holds the bus table
    line_table: str | None = None
    bus_columns: Annotated[list[str], _columns(BUS_COLUMNS)] | None = None
    line_columns: Annotated[list[str], _columns(LINE_COLUMNS)] | None = None
    charging: Literal["half", "total"] | None = None
    codes: BusCodes | None = None
    powers: Literal["MW", "kW", "pu"] | None = None
    impedances: Literal["pu", "ohm"] | None = None
    base_mva: Positive | None = None
    base_kv: Positive | None = None  # the base voltage, needed to convert impedances in ohms to per unit


class StateTable(Section):
    """One [[states]] entry: an operating state, with its weight in the objective and its changes to the network."""

    name: Annotated[str | None, BeforeValidator(as_name)] = None
    weight: NotNegative = 1.0
    load_scale: NotNegative | None = None
    p_mw: ByNumber = {}
    outages: OutageKeys = []  # the elements that are out of service throughout this state


class Schedule(Section):
    """The [schedule] table: how many switching steps each tap or shunt bank may make over all the operating states."""

    max_moves: Annotated[dict[str, Annotated[int, Field(ge=0, le=10**9)]], BeforeValidator(flatten_keys)] = {}
    # If true, the switching operations from the network's own setting to the first state count too.
    from_present: bool = False


OUTAGE_TABLES = ("line", "trafo", "trafo3w", "impedance", "generators")


class Outages(Section):
    """The [outages] table: the contingencies that a solution must withstand, and the limits that apply after each."""

    branches: OutageKeys = []
    line: OutageKeys = []
    trafo: OutageKeys = []
    trafo3w: OutageKeys = []
    impedance: OutageKeys = []
    generators: OutageKeys = []  # The generators whose outages must be withstood, each identified by its bus.
    excepted: OutageKeys = Field(default=[], alias="except")
    corrective: list[str] = []  # the names of the controls that may change after an outage; * is a wildcard
    load_vm_pu: PerUnitRange | None = None
    rating_scale: Positive = 1.0
    # With "emergency", a case's own emergency ratings and voltage limits apply after an outage.
    limits: Literal["normal", "emergency"] = "normal"
    # An outage that cuts buses off is left out with "skip". With "drop", the grid is judged without those buses.
    islands: Literal["skip", "drop"] = "skip"

    @property
    def listed(self) -> list[int | str]:
        """All the outages that this table lists, as MATPOWER branch rows or as keys such as "line.3"."""
        return [*self.branches, *outage_keys({table: getattr(self, table) for table in OUTAGE_TABLES})]


# These pydantic tags tell apart the two forms of the `states` key: a file's path, and [[states]] tables in the study.
# They are removed from error messages.
IN_A_FILE = "<file>"
IN_THE_STUDY = "<tables>"
StatesKey = Annotated[
    Annotated[str, Tag(IN_A_FILE)] | Annotated[list[StateTable], Field(min_length=1), Tag(IN_THE_STUDY)],
    Discriminator(lambda given: IN_THE_STUDY if isinstance(given, list | dict) else IN_A_FILE),
]


class Study(Section):
    """A whole study file, which names a network and states the objective, controls and limits of the problem."""

    network: str | None = None
    extends: str | None = None
    description: str = ""
    objective: ObjectiveName = "loss"
    # These are the user's own objectives and constraints by name, each as the `Source` of an expression or a function.
    objectives: OwnObjectives = {}
    constraints: OwnConstraints = {}
    evaluations: Annotated[int, Field(ge=1, le=MAX_EVALUATIONS)] | None = None
    fixed: list[str] = []  # the names of the controls that keep their starting value; * is a wildcard
    all_controls: bool = False  # If true, devices that the network leaves fixed by default become controls too.
    # Each group names controls that must all take the same value.
    tied: list[Annotated[list[str], Field(min_length=2)]] = []
    # Whether shunts are modelled as admittances or as fixed injections. None keeps the network's own model.
    shunt_model: Literal["admittance", "injection"] | None = None
    tables: Tables = Tables()
    generators: Generators = Generators()
    loads: Loads = Loads()
    buses: Buses = Buses()
    branches: BranchLimits = BranchLimits()
    # The transformers whose taps are controls. None keeps those that the network makes controls by default.
    taps: list[TapGroup] | None = None
    shunts: list[ShuntGroup] | None = None
    sgens: list[SgenGroup] | None = None
    sites: list[SiteTable] = []
    # At most this many controls may leave the network's own setting. "fewest" asks for as few as hold every limit.
    max_changes: MaxChanges = None
    start: Annotated[dict[str, Finite], BeforeValidator(flatten_keys)] = {}
    states: StatesKey | None = None
    shared: list[str] = []  # the names of the controls that take one value in all states; * is a wildcard
    schedule: Schedule = Schedule()
    outages: Outages = Outages()
    # True in the copy of a study that is made for one operating state.
    # Such a copy may name a control that the state lacks, because its device is out of service.
    _is_of_state: bool = PrivateAttr(False)
    # The names of controls that remain controls even if an operating state shrinks their range to a single value.
    _kept_controls: frozenset[str] = PrivateAttr(frozenset())
    # True if the evaluation budget, `evaluations`, was set by a built-in study rather than by the user.
    _has_built_in_budget: bool = PrivateAttr(False)
    # The wildcard patterns in the study's `fixed` list that may match no control without causing an error.
    _optional_fixed: tuple[str, ...] = PrivateAttr(())

    @property
    def names_in_objective(self) -> set[str]:
        """The names that the objective reads, directly or through the user's own objectives, such as "cost"."""
        waiting = [part.name for _, part in stored_objective(self.objective).terms]
        found = set[str]()
        while waiting:
            if (name := waiting.pop()) not in found:
                found.add(name)
                waiting += self.objectives[name].names if name in self.objectives else ()
        return found

    @property
    def reads_cost(self) -> bool:
        return "cost" in self.names_in_objective

    @property
    def reads_outputs(self) -> bool:
        """Whether the objective includes cost or emission."""
        return bool(self.names_in_objective & {"cost", "emission"})

    @property
    def dispatches(self) -> bool:
        """Whether active power is a control."""
        stated = self.generators.dispatch
        return self.reads_outputs if stated is None else stated

    @property
    def limits_slack(self) -> bool:
        """Whether the slack generator's active power limits are enforced."""
        return self.dispatches if self.generators.slack_p_limits is None else self.generators.slack_p_limits

    @property
    def limits_angles(self) -> bool:
        """Whether the limits on the voltage angle difference across branches are enforced."""
        return self.dispatches if self.branches.angle_limits is None else self.branches.angle_limits
