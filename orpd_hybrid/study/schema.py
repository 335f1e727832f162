"""The schema of a study file: a pydantic model for each TOML table, with a field for each key.

The docstrings of the models and their fields are the manual's reference of study keys. After editing one, run
`python docs/study_keys.py`.
"""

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

    model_config = ConfigDict(strict=True, extra="forbid", frozen=True, use_attribute_docstrings=True)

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

    direct: Finite | None = None
    """The price per MWh of the scheduled output."""
    reserve: NotNegative | None = None
    """The price per MWh of output that is scheduled but not available."""
    penalty: NotNegative | None = None
    """The price per MWh of output that is available but not scheduled."""


class WindPlant(PlantPrices):
    """A wind farm's prices, Weibull wind speed and power curve. It needs every key, and its rating is its Pmax.

    See docs/costs.md.
    """

    shape: WeibullShape | None = None
    """The shape parameter of the wind speed's Weibull distribution."""
    scale: Positive | None = None
    """The scale parameter of the wind speed's Weibull distribution, in m/s."""
    speeds: WindSpeeds | None = None
    """The power curve, as `[cut-in, rated, cut-out]` wind speeds in m/s."""


class SolarPlant(PlantPrices):
    """A solar plant's prices, lognormal irradiance and power curve. It needs every key, and its rating is its Pmax.

    See docs/costs.md.
    """

    mu: LogMean | None = None
    """The mean of the natural logarithm of the irradiance in W/m²."""
    sigma: LogDeviation | None = None
    """The standard deviation of the natural logarithm of the irradiance."""
    irradiances: Irradiances | None = None
    """The power curve, as `[knee, standard]` in W/m². The output is quadratic in the irradiance below the knee and
    linear above it, and is the rating at the standard irradiance.
    """


class Generators(Section):
    """The generators' voltage controls, output limits, active power dispatch, and cost and emission curves.

    A unit is named by its bus. Where a bus has several units in service, `2_1` is the first at bus 2. The keys from
    `dispatch` on are explained in docs/costs.md.
    """

    buses: list[int] | None = None
    """The generator buses whose voltages are controls; `[]` for none. By default, the network's file decides."""
    vm_pu: PerUnitRange | None = None
    """The voltage range of the generator buses, such as `[0.95, 1.10]`. By default, each has the network's own."""
    q_limits: bool = True
    """Whether the generators' reactive power limits are enforced. If not, a violation is only reported."""
    pv_pq: bool | None = None
    """Whether a generator that reaches a Q limit stays there and lets its voltage move (PV-to-PQ switching). The
    default depends on the network: see docs/studies.md.
    """
    slack_p_limits: bool | None = None
    """Whether the slack's active power limits are enforced. By default, only if active power is dispatched."""
    mva_limits: bool = False
    """Whether each sgen must keep within its `sn_mva`."""
    p_mw: ByNumber = {}
    """Replaces the active output at a bus, as in `{ 3 = 50 }`. The generators there share it equally."""
    q_mvar: Annotated[dict[int, OpenRange], BeforeValidator(integer_keys)] = {}
    """Replaces the reactive power limits at a bus, as in `{ 9 = [-10, 30] }`. The generators there share them equally.
    """
    dispatch: bool | None = None
    """Whether the active outputs are controls. By default, only if the objective reads `cost` or `emission`."""
    p_range_mw: Annotated[dict[str, Range], ByUnit] = {}
    """The range of active output, by unit, such as `{ 2 = [20, 80] }`. By default, the network's own."""
    cost: Annotated[dict[str, Polynomial], ByUnit] = {}
    """The cost per hour, by unit, as a polynomial of the output in MW with the highest power first, such as `{ 2 =
    [0.0175, 1.75, 0] }`. By default, the network's own.
    """
    valve_point: Annotated[dict[str, ValvePoint], ByUnit] = {}
    """`[d, e]` by unit, which adds abs(d sin(e (Pmin - P))) to its cost. The angle is in radians."""
    emission: Annotated[dict[str, EmissionCurve], ByUnit] = {}
    """`[alpha, beta, gamma, omega, mu]` by unit, for an emission in t/h of alpha + beta p + gamma p² + omega exp(mu p).
    Here p is the output in p.u.
    """
    wind: Annotated[dict[str, WindPlant], ByUnit] = {}
    """Wind farms, by unit. The expected cost of the uncertain output replaces the unit's own cost."""
    solar: Annotated[dict[str, SolarPlant], ByUnit] = {}
    """Solar plants, by unit. The expected cost of the uncertain output replaces the unit's own cost."""

    @property
    def gives_costs(self) -> bool:
        """Whether the study gives any unit a cost, or a part of one."""
        return bool(self.cost or self.valve_point or self.wind or self.solar)


class Loads(Section):
    """The voltage range of the load buses, and changes to their demand."""

    vm_pu: PerUnitRange | None = None
    """The voltage range of the load buses, such as `[0.95, 1.05]`. By default, each has the network's own."""
    p_mw: ByNumber = {}
    """Replaces the active demand at a bus, as in `{ 14 = 20 }`."""
    q_mvar: ByNumber = {}
    """Replaces the reactive demand at a bus."""


class Buses(Section):
    """Voltage ranges for individual buses."""

    vm_pu: Annotated[dict[int, PerUnitRange], BeforeValidator(integer_keys)] = {}
    """Voltage ranges by bus, such as `{ 31 = [0.93, 1.06] }`. They override `generators.vm_pu` and `loads.vm_pu`."""


class Loading(Section):
    """The loading limits of a pandapower net's branches, in percent of the rated current."""

    default: Positive | None = None
    """The limit of every branch that has none of its own."""
    line: Ratings = {}
    """Limits by the index of a line, such as `{ 2 = 120 }`. A 0 means no limit."""
    trafo: Ratings = {}
    """Limits by the index of a two-winding transformer. A 0 means no limit."""
    trafo3w: Ratings = {}
    """Limits by the index of a three-winding transformer. A 0 means no limit."""


class BranchLimits(Section):
    """Which limits of the branches are enforced, and changes to their ratings and impedances."""

    ratings: bool = True
    """Whether the branches' ratings are enforced. If not, an overload is only reported."""
    angle_limits: bool | None = None
    """Whether the angle difference across a branch must keep within `angmin` and `angmax`. By default, only if active
    power is dispatched.
    """
    impedance_ratings: bool = False
    """Whether each `impedance` element must keep within its `sn_mva`."""
    rating_mva: Ratings = {}
    """Replaces the rating of a branch, by row, as in `{ 8 = 250 }`. A 0 means no rating."""
    r_pu: ByNumber = {}
    """Replaces the resistance of a branch, by row."""
    x_pu: ByNumber = {}
    """Replaces the reactance of a branch, by row, as in `{ 2 = 0.09 }`."""
    b_pu: ByNumber = {}
    """Replaces the charging susceptance of a branch, by row. It is the line's total, not the half at each end."""
    max_loading_percent: Loading = Loading()
    """The branches' loading limits."""


class TapGroup(Section):
    """A group of transformers whose taps are controls, with the range and the step that they share."""

    branches: Numbers = []
    """The branch rows of the transformers. A branch whose ratio is 0 gets a tap."""
    trafo: Numbers = []
    """The indices of two-winding transformers."""
    trafo3w: Numbers = []
    """The indices of three-winding transformers."""
    ratio: PerUnitRange | None = None
    """The range of the ratio, such as `[0.90, 1.10]`. By default, the tap's own range if the network states one, or
    else 0.90 to 1.10, widened to include the starting ratio.
    """
    step: Positive = 0.01
    """The step of the ratio: the settings are the values `1 + k * step` within the range. Without `ratio` and `step`, a
    tap keeps any steps that the network states.
    """
    tap_pos: Range | None = None
    """The range in the net's own tap positions, such as `[-4, 4]`, in place of `ratio` and `step`. By default,
    `tap_min` to `tap_max`.
    """

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not (self.branches or self.trafo or self.trafo3w):
            raise ValueError("no tap is listed. Add 'branches' (MATPOWER), or 'trafo' or 'trafo3w' (pandapower)")
        if self.tap_pos is not None and self.model_fields_set & {"ratio", "step"}:
            raise ValueError("'tap_pos' uses the net's own steps. Remove 'ratio' and 'step', or 'tap_pos'")
        return self


class ShuntGroup(Section):
    """A group of shunts that are controls, with the range and the step, or the sizes, that they share."""

    buses: Numbers = []
    """The buses of the shunts. A bus that has no shunt gets one."""
    shunt: Numbers = []
    """The indices of the shunts."""
    q_mvar: Range | None = None
    """The range in Mvar supplied at 1 p.u., such as `[0, 10]`. A capacitor is positive, and a reactor negative. By
    default, from 0 to the shunt's size in the network.
    """
    step: Positive = 0.1
    """The step in Mvar: the sizes are its multiples within the range. Without `q_mvar` and `step`, a shunt keeps any
    steps that the network states.
    """
    values: Annotated[list[Finite], Field(min_length=1)] | None = None
    """The sizes in Mvar of an uneven bank, such as `[0, 2, 5, 7]`, in place of `q_mvar` and `step`."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not (self.buses or self.shunt):
            raise ValueError("no shunt is listed. Add 'buses', or for a pandapower net 'shunt'")
        if self.values is not None and self.model_fields_set & {"q_mvar", "step"}:
            raise ValueError("'values' sets both the range and the steps. Remove 'q_mvar' and 'step', or 'values'")
        return self


class SgenGroup(Section):
    """A group of inverters (static generators or storage) whose reactive power is a control."""

    sgen: Numbers = []
    """The indices of static generators, whether or not they are `controllable`."""
    storage: Numbers = []
    """The indices of storage units, whether or not they are `controllable`."""
    q_mvar: Range | None = None
    """The range of reactive power, such as `[-1, 1]`. By default, `min_q_mvar` to `max_q_mvar`, or the capability
    curve.
    """
    power_factor: Annotated[float, Field(gt=0, le=1)] | None = None
    """The lowest power factor that is allowed, leading or lagging."""
    within_sn_mva: bool = False
    """Whether each inverter must keep within its `sn_mva`."""

    @model_validator(mode="after")
    def _lists_something(self) -> Self:
        if not (self.sgen or self.storage):
            raise ValueError("no inverter is listed. Add 'sgen' or 'storage'")
        return self


class SiteTable(Section):
    """A group of new devices of one kind, whose places and sizes are controls. See docs/choices.md."""

    kind: Literal["shunt", "generator", "series"]
    """The kind of device: a shunt capacitor or reactor, a generator that holds no voltage, or a series capacitor."""
    count: Annotated[int, Field(ge=1, le=MAX_SITES)] = 1
    """The most devices of this group that are built, from 1 to 100."""
    buses: Places = "all"
    """The candidate buses of a shunt or a generator. `"all"` is every bus whose voltage no generator or slack holds."""
    branches: Places = "all"
    """The candidate lines of a series capacitor, as branch rows or as indices of a net's lines. `"all"` is every line
    with a positive reactance.
    """
    p_mw: Range | None = None
    """The range of a generator's active output, such as `[0, 3]`. A generator needs it."""
    q_mvar: Range | None = None
    """The range of the reactive power supplied, such as `[0, 2]`. A shunt needs it, and a generator may have it."""
    power_factor: Annotated[float, Field(ge=-1, le=1)] | None = None
    """A generator's constant power factor, in place of `q_mvar`. With a positive one the generator supplies Q, and with
    a negative one it absorbs Q.
    """
    compensation: Range | None = None
    """The range of the share that a series capacitor takes off its line's reactance, such as `[0, 0.5]`. A series
    capacitor needs it.
    """
    step: Positive | None = None
    """The step of which every size is a multiple. By default, sizes are continuous."""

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
    """The numbers that stand for slack, generator and load buses in the type column of a bus table."""

    slack: int
    """The code of the slack bus."""
    generator: int
    """The code of a generator (PV) bus."""
    load: int
    """The code of a load (PQ) bus."""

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
    """How to read a network that is given as plain bus and line tables. See docs/grids.md.

    A key that is left out is inferred from the data. If that is not possible, an error message asks for the key.
    """

    lines: str | None = None
    """The file with the line table, if `network` holds only the buses."""
    bus_table: str | None = None
    """The name of the MATLAB variable or the worksheet that holds the bus table."""
    line_table: str | None = None
    """The name of the MATLAB variable or the worksheet that holds the line table."""
    bus_columns: Annotated[list[str], _columns(BUS_COLUMNS)] | None = None
    """A name for each column of the bus table: `bus`, `type`, `vm`, `va`, `pd`, `qd`, `pg`, `qg`, `qmin`, `qmax`,
    `qsh`, `bs`, `gs`, `bs_pu`, `gs_pu`, `vmin`, `vmax`, `pmin`, `pmax`, or `-` for one that is not used.
    """
    line_columns: Annotated[list[str], _columns(LINE_COLUMNS)] | None = None
    """A name for each column of the line table: `from`, `to`, `r`, `x`, `b`, `tap`, `shift`, `rating`, `status`, or `-`
    for one that is not used. A feeder in one table has `pd` and `qd` too.
    """
    charging: Literal["half", "total"] | None = None
    """Whether the column `b` holds half of each line's charging (B/2), or the total."""
    codes: BusCodes | None = None
    """What the numbers in the bus table's type column mean."""
    powers: Literal["MW", "kW", "pu"] | None = None
    """The unit of the powers."""
    impedances: Literal["pu", "ohm"] | None = None
    """The unit of the impedances. Ohms need `base_kv`, and a network with no taps or charging."""
    base_mva: Positive | None = None
    """The base power."""
    base_kv: Positive | None = None
    """The base voltage, which converts impedances in ohms to per unit."""


class StateTable(Section):
    """An operating state, with its weight in the objective and its changes to the network. See docs/states.md."""

    name: Annotated[str | None, BeforeValidator(as_name)] = None
    """The state's name. By default, the states are numbered from 1."""
    weight: NotNegative = 1.0
    """The state's weight in the objective. The weights are divided by their sum."""
    load_scale: NotNegative | None = None
    """The factor on every load's active and reactive power."""
    p_mw: ByNumber = {}
    """The generators' active outputs in this state, by bus, such as `{ 2 = 60 }`."""
    outages: OutageKeys = []
    """The elements that are out of service throughout this state, such as `[11]` or `["line.3"]`."""


class Schedule(Section):
    """Limits on the switching of taps and shunts, where the states follow one another. See docs/states.md."""

    max_moves: Annotated[dict[str, Annotated[int, Field(ge=0, le=10**9)]], BeforeValidator(flatten_keys)] = {}
    """The most steps that a tap or a shunt may move from the first state to the last, by the control's name, such as `{
    "T*" = 2 }`. A control's own name overrides a wildcard.
    """
    from_present: bool = False
    """Whether the steps from the network's own setting to the first state count too."""


OUTAGE_TABLES = ("line", "trafo", "trafo3w", "impedance", "generators")


class Outages(Section):
    """The N-1 contingencies that a dispatch must withstand, and the limits after each. See docs/states.md."""

    branches: OutageKeys = []
    """The branches that may fail, by row or by their buses, such as `[1, 4, "28-27"]`, or `"all"`."""
    line: OutageKeys = []
    """The lines of a pandapower net that may fail, by index, or `"all"`."""
    trafo: OutageKeys = []
    """The two-winding transformers of a pandapower net that may fail, by index, or `"all"`."""
    trafo3w: OutageKeys = []
    """The three-winding transformers of a pandapower net that may fail, by index, or `"all"`."""
    impedance: OutageKeys = []
    """The `impedance` elements of a pandapower net that may fail, by index, or `"all"`."""
    generators: OutageKeys = []
    """The generators that may fail, by bus, or `"all"`. The slack takes up their output."""
    excepted: OutageKeys = Field(default=[], alias="except")
    """The outages to leave out, such as `[36]` or `["line.3", "generators.2"]`."""
    corrective: list[str] = []
    """The names of the controls that may be set anew after an outage, such as `["VG*"]`."""
    load_vm_pu: PerUnitRange | None = None
    """The voltage range of the load buses after an outage. By default, a net's own N-1 limits, or else the normal
    range.
    """
    rating_scale: Positive = 1.0
    """The factor on the branches' ratings after an outage."""
    limits: Literal["normal", "emergency"] = "normal"
    """With `"emergency"`, a case's own emergency ratings and voltage limits apply after an outage."""
    islands: Literal["skip", "drop"] = "skip"
    """What happens to an outage that cuts buses off. `"skip"` leaves it out, and lists it as not judged. `"drop"`
    judges the grid without those buses, and gives the load that is lost.
    """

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
    """A study names a network, and states the objective, the controls and the limits of the problem."""

    network: str | None = None
    """The network's file, relative to the study file. A study needs either `network` or `extends`."""
    extends: str | None = None
    """A built-in study's name, or another study file, whose keys this study inherits."""
    description: str = ""
    """Free text about the study."""
    objective: ObjectiveName = "loss"
    """What is minimised: `loss`, `tvd`, `lindex`, `cost`, `emission`, a name from `objectives`, or a weighted sum such
    as `"cost + 40*loss"`.
    """
    objectives: OwnObjectives = {}
    """Your own objectives by name, each an expression such as `"sum((vm_pu[load_buses] - 1.02)**2)"` or, from Python, a
    function. See docs/formulas.md.
    """
    constraints: OwnConstraints = {}
    """Your own constraints by name, each an expression such as `"sum(controls['QC*']) <= 20"` or, from Python, a
    function. See docs/formulas.md.
    """
    evaluations: Annotated[int, Field(ge=1, le=MAX_EVALUATIONS)] | None = None
    """The budget of a search, and of the hybrid's ICOA, in candidates. By default, 100 for each control, but from 2,000
    to 20,000.
    """
    fixed: list[str] = []
    """The names of the controls that keep their starting value, such as `["T46", "QC*"]`."""
    all_controls: bool = False
    """Whether the devices that a pandapower net leaves fixed by default are controls too. See docs/pandapower.md."""
    tied: list[Annotated[list[str], Field(min_length=2)]] = []
    """Groups of controls that must take one value, such as `[["T19", "T20"]]`."""
    shunt_model: Literal["admittance", "injection"] | None = None
    """With `"injection"`, every shunt supplies its Mvar whatever the voltage. By default, shunts follow the network's
    own model, which in a MATPOWER file is an admittance.
    """
    tables: Tables = Tables()
    """How to read a network that is given as plain bus and line tables."""
    generators: Generators = Generators()
    """The generators' controls, limits and costs."""
    loads: Loads = Loads()
    """The load buses' voltage range and demands."""
    buses: Buses = Buses()
    """The voltage ranges of single buses."""
    branches: BranchLimits = BranchLimits()
    """The branches' limits and impedances."""
    taps: list[TapGroup] | None = None
    """The taps that are controls, in place of the network's default set; `[]` for none."""
    shunts: list[ShuntGroup] | None = None
    """The shunts that are controls, in place of the network's default set; `[]` for none."""
    sgens: list[SgenGroup] | None = None
    """The inverters whose reactive power is a control, in place of the net's default set; `[]` for none."""
    sites: list[SiteTable] = []
    """New devices, whose places and sizes are optimised."""
    max_changes: MaxChanges = None
    """The most controls that may leave the network's own setting. `"fewest"` asks for as few as hold every limit. See
    docs/choices.md.
    """
    start: Annotated[dict[str, Finite], BeforeValidator(flatten_keys)] = {}
    """Settings that replace the network's own, of controls or of fixed elements, by name, such as `{ VG1 = 1.05 }`."""
    states: StatesKey | None = None
    """Several operating states: a CSV or Excel file, relative to the study file, or `[[states]]` tables. From Python,
    also a DataFrame.
    """
    shared: list[str] = []
    """The names of the controls that take one value in all the states, such as `["T*", "QC*"]`."""
    schedule: Schedule = Schedule()
    """How far taps and shunts may move from one state to the next."""
    outages: Outages = Outages()
    """The contingencies that a dispatch must withstand."""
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
