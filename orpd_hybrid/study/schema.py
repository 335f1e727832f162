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
    """`direct` is the price per MWh of the plant's scheduled output."""
    reserve: NotNegative | None = None
    """`reserve` is the price per MWh of output that is scheduled but turns out not to be available."""
    penalty: NotNegative | None = None
    """`penalty` is the price per MWh of output that is available but was not scheduled."""


class WindPlant(PlantPrices):
    """A `[generators.wind.UNIT]` table makes a generator a wind farm, whose cost allows for uncertain output.

    `UNIT` is the generator's bus number. The table gives the farm's prices, its Weibull distribution of wind speed and
    its power curve, and needs every key below. The farm's rated power is the generator's Pmax. See docs/costs.md.
    """

    shape: WeibullShape | None = None
    """`shape` is the shape parameter of the wind speed's Weibull distribution."""
    scale: Positive | None = None
    """`scale` is the scale parameter of the wind speed's Weibull distribution, in m/s."""
    speeds: WindSpeeds | None = None
    """`speeds` defines the power curve by its `[cut-in, rated, cut-out]` wind speeds, in m/s."""


class SolarPlant(PlantPrices):
    """A `[generators.solar.UNIT]` table makes a generator a solar plant, whose cost allows for uncertain output.

    `UNIT` is the generator's bus number. The table gives the plant's prices, its lognormal distribution of irradiance
    and its power curve, and needs every key below. The plant's rated power is the generator's Pmax. See docs/costs.md.
    """

    mu: LogMean | None = None
    """`mu` is the mean of the natural logarithm of the irradiance in W/m²."""
    sigma: LogDeviation | None = None
    """`sigma` is the standard deviation of the natural logarithm of the irradiance."""
    irradiances: Irradiances | None = None
    """`irradiances` defines the power curve by two irradiances in W/m², `[knee, standard]`. The output is quadratic in
    the irradiance below the first, and linear above it. At the second, the plant gives its rated power.
    """


class Generators(Section):
    """The `[generators]` table of a study sets the generators' voltage controls, output limits, costs and emissions.

    A key that takes values "by unit" names each generator by its bus number. Where a bus has several generators in
    service, `2_1` is the first at bus 2. The keys for optimising active power, costs and emissions are explained in
    docs/costs.md.
    """

    buses: list[int] | None = None
    """`buses` lists the generator buses whose voltages are controls, or is `[]` for none. By default, the network's
    file decides.
    """
    vm_pu: PerUnitRange | None = None
    """`vm_pu` is the voltage range of the generator buses, such as `[0.95, 1.10]`. By default, each bus has the range
    that the network gives it.
    """
    q_limits: bool = True
    """`q_limits` says whether the generators' reactive power limits are enforced. If not, a violation is only reported.
    """
    pv_pq: bool | None = None
    """`pv_pq` turns on PV-to-PQ switching: a generator that reaches a Q limit stays there, and its voltage leaves the
    set point. The default depends on the network: see docs/studies.md.
    """
    slack_p_limits: bool | None = None
    """`slack_p_limits` says whether the slack's active power limits are enforced. By default, they are enforced only if
    active power is optimised.
    """
    mva_limits: bool = False
    """`mva_limits` says whether each pandapower sgen must keep within its rating, `sn_mva`."""
    p_mw: ByNumber = {}
    """`p_mw` replaces the active output at a bus, as in `{ 3 = 50 }`. The generators there share it equally."""
    q_mvar: Annotated[dict[int, OpenRange], BeforeValidator(integer_keys)] = {}
    """`q_mvar` replaces the reactive power limits at a bus, as in `{ 9 = [-10, 30] }`. The generators there share them
    equally.
    """
    dispatch: bool | None = None
    """`dispatch` says whether the generators' active outputs are controls. By default, they are controls only if the
    objective includes `cost` or `emission`.
    """
    p_range_mw: Annotated[dict[str, Range], ByUnit] = {}
    """`p_range_mw` gives the range of active output by unit, such as `{ 2 = [20, 80] }`. By default, each unit has the
    range that the network gives it.
    """
    cost: Annotated[dict[str, Polynomial], ByUnit] = {}
    """`cost` gives the cost per hour by unit, as a polynomial of the output in MW with the highest power first, such as
    `{ 2 = [0.0175, 1.75, 0] }`. By default, each unit has the cost that the network gives it.
    """
    valve_point: Annotated[dict[str, ValvePoint], ByUnit] = {}
    """`valve_point` gives `[d, e]` by unit, and adds abs(d sin(e (Pmin - P))) to that unit's cost. The angle is in
    radians.
    """
    emission: Annotated[dict[str, EmissionCurve], ByUnit] = {}
    """`emission` gives `[alpha, beta, gamma, omega, mu]` by unit. The unit's emission in t/h is alpha + beta p + gamma
    p² + omega exp(mu p), where p is its output in p.u.
    """
    wind: Annotated[dict[str, WindPlant], ByUnit] = {}
    """`wind` describes wind farms, by unit. The expected cost of a farm's uncertain output replaces the unit's own
    cost.
    """
    solar: Annotated[dict[str, SolarPlant], ByUnit] = {}
    """`solar` describes solar plants, by unit. The expected cost of a plant's uncertain output replaces the unit's own
    cost.
    """

    @property
    def gives_costs(self) -> bool:
        """Whether the study gives any unit a cost, or a part of one."""
        return bool(self.cost or self.valve_point or self.wind or self.solar)


class Loads(Section):
    """The `[loads]` table of a study sets the voltage range of the load buses, and can change their demand."""

    vm_pu: PerUnitRange | None = None
    """`vm_pu` is the voltage range of the load buses, such as `[0.95, 1.05]`. By default, each bus has the range that
    the network gives it.
    """
    p_mw: ByNumber = {}
    """`p_mw` replaces the active demand at a bus, as in `{ 14 = 20 }`."""
    q_mvar: ByNumber = {}
    """`q_mvar` replaces the reactive demand at a bus."""


class Buses(Section):
    """The `[buses]` table of a study gives individual buses their own voltage ranges."""

    vm_pu: Annotated[dict[int, PerUnitRange], BeforeValidator(integer_keys)] = {}
    """`vm_pu` gives voltage ranges by bus, such as `{ 31 = [0.93, 1.06] }`. They override `generators.vm_pu` and
    `loads.vm_pu`.
    """


class Loading(Section):
    """The `[branches.max_loading_percent]` table sets a pandapower net's limits, in percent of rated current."""

    default: Positive | None = None
    """`default` is the loading limit of every branch that has none of its own."""
    line: Ratings = {}
    """`line` gives loading limits by the index of a line, such as `{ 2 = 120 }`. A 0 means no limit."""
    trafo: Ratings = {}
    """`trafo` gives loading limits by the index of a two-winding transformer. A 0 means no limit."""
    trafo3w: Ratings = {}
    """`trafo3w` gives loading limits by the index of a three-winding transformer. A 0 means no limit."""


class BranchLimits(Section):
    """The `[branches]` table of a study says which branch limits are enforced, and changes ratings and impedances."""

    ratings: bool = True
    """`ratings` says whether the branches' ratings are enforced. If not, an overload is only reported."""
    angle_limits: bool | None = None
    """`angle_limits` says whether the angle difference across a branch must keep within `angmin` and `angmax`. By
    default, those limits are enforced only if active power is optimised.
    """
    impedance_ratings: bool = False
    """`impedance_ratings` says whether each pandapower `impedance` element must keep within its rating, `sn_mva`."""
    rating_mva: Ratings = {}
    """`rating_mva` replaces the rating of a branch, by row, as in `{ 8 = 250 }`. A 0 means no rating."""
    r_pu: ByNumber = {}
    """`r_pu` replaces the resistance of a branch, by row."""
    x_pu: ByNumber = {}
    """`x_pu` replaces the reactance of a branch, by row, as in `{ 2 = 0.09 }`."""
    b_pu: ByNumber = {}
    """`b_pu` replaces the charging susceptance of a branch, by row. It is the line's total, not the half at each end.
    """
    max_loading_percent: Loading = Loading()
    """`max_loading_percent` sets the loading limits of a pandapower net's branches."""


class TapGroup(Section):
    """Each `[[taps]]` table of a study lists transformers whose taps are controls, with one range and step for all."""

    branches: Numbers = []
    """`branches` lists the transformers by their rows of the branch table. A branch whose ratio is 0 gets a tap."""
    trafo: Numbers = []
    """`trafo` lists two-winding transformers by their indices."""
    trafo3w: Numbers = []
    """`trafo3w` lists three-winding transformers by their indices."""
    ratio: PerUnitRange | None = None
    """`ratio` is the range of the tap ratio, such as `[0.90, 1.10]`. By default, a tap has the range that the network
    gives it. If the network gives none, the range is 0.90 to 1.10, widened to include the initial ratio.
    """
    step: Positive = 0.01
    """`step` is the step of the tap ratio, so the allowed ratios are the values `1 + k * step` within the range. If
    neither `ratio` nor `step` is given, a tap keeps any steps that the network gives it.
    """
    tap_pos: Range | None = None
    """`tap_pos` is the range in the net's own tap positions, such as `[-4, 4]`, and is used in place of `ratio` and
    `step`. By default, the range is `tap_min` to `tap_max`.
    """

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not (self.branches or self.trafo or self.trafo3w):
            raise ValueError("no tap is listed. Add 'branches' (MATPOWER), or 'trafo' or 'trafo3w' (pandapower)")
        if self.tap_pos is not None and self.model_fields_set & {"ratio", "step"}:
            raise ValueError("'tap_pos' uses the net's own steps. Remove 'ratio' and 'step', or 'tap_pos'")
        return self


class ShuntGroup(Section):
    """Each `[[shunts]]` table of a study lists shunts that are controls, and gives the sizes that each may take."""

    buses: Numbers = []
    """`buses` lists the shunts by their buses. A bus that has no shunt gets one."""
    shunt: Numbers = []
    """`shunt` lists the shunts by their indices."""
    q_mvar: Range | None = None
    """`q_mvar` is the range in Mvar supplied at 1 p.u., such as `[0, 10]`. A capacitor is positive, and a reactor
    negative. By default, the range is from 0 to the shunt's size in the network.
    """
    step: Positive = 0.1
    """`step` is the step in Mvar, so the allowed sizes are its multiples within the range. If neither `q_mvar` nor
    `step` is given, a shunt keeps any steps that the network gives it.
    """
    values: Annotated[list[Finite], Field(min_length=1)] | None = None
    """`values` lists the allowed sizes in Mvar of a bank with uneven steps, such as `[0, 2, 5, 7]`. It is used in place
    of `q_mvar` and `step`.
    """

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not (self.buses or self.shunt):
            raise ValueError("no shunt is listed. Add 'buses', or for a pandapower net 'shunt'")
        if self.values is not None and self.model_fields_set & {"q_mvar", "step"}:
            raise ValueError("'values' sets both the range and the steps. Remove 'q_mvar' and 'step', or 'values'")
        return self


class SgenGroup(Section):
    """Each `[[sgens]]` table of a study lists pandapower sgens or storage units whose reactive power is a control."""

    sgen: Numbers = []
    """`sgen` lists static generators by their indices. They need not be marked `controllable`."""
    storage: Numbers = []
    """`storage` lists storage units by their indices. They need not be marked `controllable`."""
    q_mvar: Range | None = None
    """`q_mvar` is the range of reactive power, such as `[-1, 1]`. By default, the range comes from `min_q_mvar` and
    `max_q_mvar`, or from the capability curve.
    """
    power_factor: Annotated[float, Field(gt=0, le=1)] | None = None
    """`power_factor` is the lowest power factor that is allowed, leading or lagging."""
    within_sn_mva: bool = False
    """`within_sn_mva` says whether each listed inverter must keep within its rating, `sn_mva`."""

    @model_validator(mode="after")
    def _lists_something(self) -> Self:
        if not (self.sgen or self.storage):
            raise ValueError("no inverter is listed. Add 'sgen' or 'storage'")
        return self


class SiteTable(Section):
    """Each `[[sites]]` table of a study adds new devices of one kind, whose locations and sizes are optimised.

    docs/choices.md explains how to place capacitors and distributed generators with these keys.
    """

    kind: Literal["shunt", "generator", "series"]
    """`kind` is the kind of new device: a shunt capacitor or reactor, a generator that does not regulate its voltage,
    or a series capacitor.
    """
    count: Annotated[int, Field(ge=1, le=MAX_SITES)] = 1
    """`count` is the largest number of these devices that may be installed, from 1 to 100."""
    buses: Places = "all"
    """`buses` lists the candidate buses for a new shunt or generator. `"all"` means every bus whose voltage is not
    regulated by a generator or the slack.
    """
    branches: Places = "all"
    """`branches` lists the candidate lines for a series capacitor, as branch rows or as indices of a pandapower net's
    lines. `"all"` means every line with a positive reactance.
    """
    p_mw: Range | None = None
    """`p_mw` is the range of a new generator's active output, such as `[0, 3]`. A generator needs this key."""
    q_mvar: Range | None = None
    """`q_mvar` is the range of the reactive power supplied, such as `[0, 2]`. A shunt needs this key, and a generator
    may have it.
    """
    power_factor: Annotated[float, Field(ge=-1, le=1)] | None = None
    """`power_factor` gives a new generator a constant power factor, in place of `q_mvar`. The generator supplies Q if
    the value is positive, and absorbs Q if it is negative.
    """
    compensation: Range | None = None
    """`compensation` is the range of the fraction of a line's reactance that a series capacitor cancels, such as
    `[0, 0.5]`. A series capacitor needs this key.
    """
    step: Positive | None = None
    """`step` makes every device's size a multiple of this value. By default, sizes are continuous."""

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
    """The `[tables.codes]` table of a study says which number stands for which bus type in a plain bus table."""

    slack: int
    """`slack` is the number that marks the slack bus."""
    generator: int
    """`generator` is the number that marks a generator (PV) bus."""
    load: int
    """`load` is the number that marks a load (PQ) bus."""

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
    """The `[tables]` section of a study says how to read a network that is given as plain bus and line tables.

    Any key of `[tables]` that you leave out is inferred from the bus and line data. If that is not possible, an error
    message asks for the key. See docs/grids.md.
    """

    lines: str | None = None
    """`lines` names the file with the line table, if the `network` file holds only the buses."""
    bus_table: str | None = None
    """`bus_table` names the MATLAB variable or the worksheet that holds the bus table."""
    line_table: str | None = None
    """`line_table` names the MATLAB variable or the worksheet that holds the line table."""
    bus_columns: Annotated[list[str], _columns(BUS_COLUMNS)] | None = None
    """`bus_columns` names each column of the bus table, in order. The names are `bus`, `type`, `vm`, `va`, `pd`, `qd`,
    `pg`, `qg`, `qmin`, `qmax`, `qsh`, `bs`, `gs`, `bs_pu`, `gs_pu`, `vmin`, `vmax`, `pmin`, `pmax`, and `-` for a
    column that is not used.
    """
    line_columns: Annotated[list[str], _columns(LINE_COLUMNS)] | None = None
    """`line_columns` names each column of the line table, in order. The names are `from`, `to`, `r`, `x`, `b`, `tap`,
    `shift`, `rating`, `status`, and `-` for a column that is not used. A feeder that is given as one table has `pd` and
    `qd` too.
    """
    charging: Literal["half", "total"] | None = None
    """`charging` says whether the column `b` holds half of each line's charging (B/2), or the total."""
    codes: BusCodes | None = None
    """`codes` says what the numbers in the bus table's type column mean."""
    powers: Literal["MW", "kW", "pu"] | None = None
    """`powers` is the unit of the powers in the tables."""
    impedances: Literal["pu", "ohm"] | None = None
    """`impedances` is the unit of the impedances in the tables. Ohms need `base_kv`, and a network with no taps or
    charging.
    """
    base_mva: Positive | None = None
    """`base_mva` is the base power of the per-unit system."""
    base_kv: Positive | None = None
    """`base_kv` is the base voltage, which converts impedances in ohms to per unit."""


class StateTable(Section):
    """Each `[[states]]` table of a study defines an operating state, such as a load scenario or an hour of a day.

    An operating state has its own loads, generator outputs and elements out of service, and a weight in the objective.
    See docs/states.md.
    """

    name: Annotated[str | None, BeforeValidator(as_name)] = None
    """`name` is the state's name. By default, the states are numbered from 1."""
    weight: NotNegative = 1.0
    """`weight` is the state's weight in the objective. The weights are divided by their sum."""
    load_scale: NotNegative | None = None
    """`load_scale` multiplies every load's active and reactive power in this state."""
    p_mw: ByNumber = {}
    """`p_mw` gives the generators' active outputs in this state, by bus, such as `{ 2 = 60 }`."""
    outages: OutageKeys = []
    """`outages` lists the elements that are out of service throughout this state, such as `[11]` or `["line.3"]`."""


class Schedule(Section):
    """The `[schedule]` table of a study limits the number of tap and shunt operations over a sequence of periods.

    The periods of a schedule are the study's operating states (the key `states`), in their order. See docs/states.md.
    """

    max_moves: Annotated[dict[str, Annotated[int, Field(ge=0, le=10**9)]], BeforeValidator(flatten_keys)] = {}
    """`max_moves` limits the total number of steps that a tap or a shunt moves, up or down, over all the states. It is
    given by the control's name, such as `{ "T*" = 2 }`. An exact name overrides a wildcard.
    """
    from_present: bool = False
    """`from_present` says whether `max_moves` also counts the steps from the network's initial setting to the first
    state.
    """


OUTAGE_TABLES = ("line", "trafo", "trafo3w", "impedance", "generators")


class Outages(Section):
    """The `[outages]` table of a study lists the N-1 contingencies that a dispatch must withstand.

    `[outages]` also sets the limits that apply after a contingency, and which controls may then be readjusted. See
    docs/states.md.
    """

    branches: OutageKeys = []
    """`branches` lists the branches that may fail, by row or by their buses, such as `[1, 4, "28-27"]`, or is `"all"`.
    """
    line: OutageKeys = []
    """`line` lists the lines of a pandapower net that may fail, by index, or is `"all"`."""
    trafo: OutageKeys = []
    """`trafo` lists the two-winding transformers of a pandapower net that may fail, by index, or is `"all"`."""
    trafo3w: OutageKeys = []
    """`trafo3w` lists the three-winding transformers of a pandapower net that may fail, by index, or is `"all"`."""
    impedance: OutageKeys = []
    """`impedance` lists the `impedance` elements of a pandapower net that may fail, by index, or is `"all"`."""
    generators: OutageKeys = []
    """`generators` lists the generators that may fail, by bus, or is `"all"`. The slack makes up a failed generator's
    output.
    """
    excepted: OutageKeys = Field(default=[], alias="except")
    """`except` lists contingencies to leave out, such as `[36]` or `["line.3", "generators.2"]`."""
    corrective: list[str] = []
    """`corrective` names the controls that may be readjusted after an outage, such as `["VG*"]`. All other controls
    keep their settings.
    """
    load_vm_pu: PerUnitRange | None = None
    """`load_vm_pu` is the voltage range of the load buses after an outage. By default, a bus has the N-1 limits that a
    pandapower net gives it, or its normal range if there are none.
    """
    rating_scale: Positive = 1.0
    """`rating_scale` multiplies the branches' ratings after an outage."""
    limits: Literal["normal", "emergency"] = "normal"
    """`limits` chooses the limits after an outage. With `"emergency"`, the case file's emergency ratings and voltage
    limits apply.
    """
    islands: Literal["skip", "drop"] = "skip"
    """`islands` says how to treat an outage that disconnects buses. `"skip"` leaves the outage out, and lists it in the
    result under `not_judged`. `"drop"` checks the rest of the grid without those buses, and reports the load that is
    not supplied.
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
    """The top-level keys of a study file name the network, and define the problem's objective, controls and limits."""

    network: str | None = None
    """`network` is the path of the network's file, relative to the study file. A study needs either `network` or
    `extends`.
    """
    extends: str | None = None
    """`extends` names a built-in study or another study file, whose keys this study inherits."""
    description: str = ""
    """`description` is free text about the study."""
    objective: ObjectiveName = "loss"
    """`objective` says what is minimised: `loss`, `tvd` (total voltage deviation), `lindex` (the largest L-index),
    `cost`, `emission`, a name from `objectives`, or a weighted sum such as `"cost + 40*loss"`.
    """
    objectives: OwnObjectives = {}
    """`objectives` defines your own objectives by name. Each is an expression such as
    `"sum((vm_pu[load_buses] - 1.02)**2)"` or, from Python, a function. See docs/formulas.md.
    """
    constraints: OwnConstraints = {}
    """`constraints` defines your own constraints by name. Each is an expression such as `"sum(controls['QC*']) <= 20"`
    or, from Python, a function. See docs/formulas.md.
    """
    evaluations: Annotated[int, Field(ge=1, le=MAX_EVALUATIONS)] | None = None
    """`evaluations` is the number of candidate dispatches that a metaheuristic scores, whether it runs alone or within
    the hybrid method. The default is 100 for each control, but at least 2,000 and at most 20,000.
    """
    fixed: list[str] = []
    """`fixed` names the controls that are not optimised and keep their initial values, such as `["T46", "QC*"]`."""
    all_controls: bool = False
    """`all_controls` makes controls of the pandapower devices that are fixed by default, such as phase-shifting taps
    and storage units. See docs/pandapower.md.
    """
    tied: list[Annotated[list[str], Field(min_length=2)]] = []
    """`tied` lists groups of controls that must have equal values, such as `[["T19", "T20"]]`."""
    shunt_model: Literal["admittance", "injection"] | None = None
    """`shunt_model` says how a shunt's Mvar depends on the voltage. With `"injection"`, every shunt supplies its Mvar
    whatever the voltage. By default, shunts follow the network's own model, which in a MATPOWER file is an admittance.
    """
    tables: Tables = Tables()
    """`tables` says how to read a network that is given as plain bus and line tables."""
    generators: Generators = Generators()
    """`generators` sets the generators' controls, limits and costs."""
    loads: Loads = Loads()
    """`loads` sets the load buses' voltage range and demands."""
    buses: Buses = Buses()
    """`buses` sets the voltage ranges of individual buses."""
    branches: BranchLimits = BranchLimits()
    """`branches` sets the branches' limits and impedances."""
    taps: list[TapGroup] | None = None
    """`taps` lists the taps that are controls, in place of the network's default set, or is `[]` for none."""
    shunts: list[ShuntGroup] | None = None
    """`shunts` lists the shunts that are controls, in place of the network's default set, or is `[]` for none."""
    sgens: list[SgenGroup] | None = None
    """`sgens` lists the inverters whose reactive power is a control, in place of the net's default set, or is `[]` for
    none.
    """
    sites: list[SiteTable] = []
    """`sites` adds new devices, whose locations and sizes are optimised."""
    max_changes: MaxChanges = None
    """`max_changes` limits how many controls may differ from their initial settings. `"fewest"` asks for the smallest
    number of changes that satisfies every limit. See docs/choices.md.
    """
    start: Annotated[dict[str, Finite], BeforeValidator(flatten_keys)] = {}
    """`start` replaces the network's initial settings, by name, such as `{ VG1 = 1.05 }`. It applies both to controls
    and to devices that are not optimised.
    """
    states: StatesKey | None = None
    """`states` defines several operating states, such as load scenarios or the hours of a day. It is the path of a CSV
    or Excel file, relative to the study file, or a list of `[[states]]` tables. From Python, it may also be a
    DataFrame.
    """
    shared: list[str] = []
    """`shared` names the controls that must have the same setting in all operating states, such as `["T*", "QC*"]`."""
    schedule: Schedule = Schedule()
    """`schedule` limits the number of tap and shunt operations over consecutive operating states."""
    outages: Outages = Outages()
    """`outages` lists the contingencies that a dispatch must withstand."""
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
