"""Prices choices on a quadratic approximation of the problem, in which every limit may be violated at a high cost.

The approximation is expanded once, for all options. A choice's price is then a quadratic programme in its few
variables, and that programme's multipliers give a lower bound on the price of each choice that differs in one option.
"""

import copy
from functools import cache
from typing import NamedTuple

import numpy as np

from orpd_hybrid.methods.choices.directions import Directions, Variables, joined
from orpd_hybrid.methods.choices.menu import Choice
from orpd_hybrid.methods.hybrid.branching import best_settings
from orpd_hybrid.methods.hybrid.expansion import Expansion
from orpd_hybrid.methods.hybrid.linearisation import Linearisation
from orpd_hybrid.methods.hybrid.quadratic import QuadraticProgram
from orpd_hybrid.methods.tuning import TUNING
from orpd_hybrid.util.arrays import Floats, Ints
from orpd_hybrid.util.deadline import NEVER, Meter
from orpd_hybrid.util.work import CHOICE_BOUNDS, CHOICE_MODEL, CHOICE_PROGRAMME

# The curvature over a control's whole range is raised to this share of the objective, since DAQP needs convexity.
_MIN_CURVATURE = 1e-5
_TOLERANCE_PU = 1e-7  # A limit that is violated by less than this costs nothing.


class Priced(NamedTuple):
    """A choice with its best settings on the quadratic model."""

    # This is the objective's change from the centre of the model, as a share of its size, plus the cost of violations.
    value: float
    choice: Choice
    excess_pu: float
    steps: Floats  # These are the steps along the directions of the choice's variables, from the network's settings.


class Pricing:
    """The quadratic model of all options around one dispatch, the centre."""

    def __init__(self, directions: Directions, at: Expansion, meter: Meter) -> None:
        self.directions = directions
        self.menu = directions.menu
        self.meter = meter
        controls = self.menu.states.controls
        at, option_of_variable = directions.with_q_limits(at)
        linear = Linearisation(at)
        slopes, hessian, rows = linear.along(directions.matrix(at.centre))
        meter.work += CHOICE_MODEL.work(rows.size, hessian.size * len(rows))
        # The objective can be 0 at the centre, as a price of devices is, so its slopes count towards its size too.
        self.size = max(abs(at.objective), 0.01 * abs(slopes).max(), 1e-9)

        self.free = directions.always_free
        is_kept = np.ones(len(rows), bool)
        if len(self.free.columns) > TUNING.max_free_in_pricing:
            # So many controls are held at the centre. Ipopt's multipliers stand for their answer to the limits.
            self.free = joined([])
            is_kept = (linear.room < -_TOLERANCE_PU) & (linear.price == 0)
            slopes = slopes + linear.price @ rows
        epigraph_rows = linear.rows[is_kept][:, at.epigraph_columns]
        in_use = np.unique(epigraph_rows.indices)
        self.epigraph_rows = epigraph_rows[:, in_use].toarray()
        self.epigraph_slopes = linear.gradient[at.epigraph_columns[in_use]] / self.size
        # A row that bounds an epigraph variable from below defines that variable, and is no limit.
        is_definition = (self.epigraph_rows < 0).any(axis=1)
        self.is_limit = ~is_definition & np.isinf(linear.penalty[is_kept])
        self.penalty = np.where(self.is_limit, TUNING.excess_penalties[0], linear.penalty[is_kept] / self.size)

        # For a row that applies only if a certain option is taken, this is that option. It is -1 for the other rows.
        kept = linear.rows[is_kept]
        is_bound = np.diff(kept.indptr) == 1
        self.option_of_row = np.full(len(is_bound), -1)
        self.option_of_row[is_bound] = option_of_variable[kept.indices[kept.indptr[:-1][is_bound]]]

        # From here on, the steps count from the network's own settings, and not from the centre.
        self.centre = directions.from_the_start(at.centre)
        self.origin = controls.initial.copy()
        self.origin[directions.always_free.columns] = at.centre[directions.always_free.columns]
        self.hessian = hessian / self.size
        self.slopes = slopes / self.size - self.hessian @ self.centre
        self.constant = -float((slopes / self.size + self.slopes) @ self.centre) / 2
        self.rows_by_direction = np.ascontiguousarray(rows[is_kept].T)
        self.room = linear.room[is_kept] + self.centre @ self.rows_by_direction
        self.lower = (controls.lower - self.origin) / directions.unit
        self.upper = (controls.upper - self.origin) / directions.unit

        # A control that has to be in its range, and starts outside it, is a violation unless its option is taken.
        outside_pu = abs((controls.clipped(controls.initial) - controls.initial) * controls.gain)
        by_control = np.bincount(self.menu.states.control_of, outside_pu)
        self.unmended_pu = np.where(self.menu.group == 0, 1, 0.0)
        self.unmended_pu[self.menu.group == 0] = by_control[self.menu.states.counted]
        self.excess_penalty = TUNING.excess_penalties[0]
        self.has_met_a_limit = False  # This turns true once a limit binds, or is violated, in some choice.
        self._solved: dict[Choice, _Programme] = {}
        self._of_group = cache(directions.of_group)

    def with_penalty(self, excess_penalty: float) -> "Pricing":
        """Return the same model with another cost for each p.u. of violation, as a multiple of the objective's size."""
        other = copy.copy(self)
        other.excess_penalty = excess_penalty
        other.penalty = np.where(self.is_limit, excess_penalty, self.penalty)
        other._solved = {}
        return other

    def with_steps_held(self) -> "Pricing":
        """Return the same model with every discrete control fixed where it is at the centre."""
        other = self.with_penalty(self.excess_penalty)
        stepped = self.menu.states.controls.stepped
        other.lower = self.lower.copy()
        other.upper = self.upper.copy()
        other.lower[stepped] = other.upper[stepped] = self.centre[stepped]
        return other

    def _programme(self, choice: Choice) -> "_Programme":
        if (found := self._solved.get(choice)) is None:
            if len(self._solved) > TUNING.max_kept_programmes:
                self._solved.clear()
            found = self._solved[choice] = _Programme(self, choice)
        return found

    def price(self, choice: Choice) -> Priced:
        return self._programme(choice).best

    def price_on_steps(self, choice: Choice, cutoff: float) -> Priced | None:
        """Return the choice's price with its discrete controls on their steps, or None if that is above `cutoff`."""
        return self._programme(choice).on_steps(cutoff)

    def settings(self, priced: Priced) -> Floats:
        """Return the problem's control vector for a priced choice."""
        x = self.origin.copy()
        places = self.menu.states.controls.places
        x[places] = self.menu.start(priced.choice)[places]
        columns = joined([self.free, *self.directions.of_choice(priced.choice)]).columns
        controls = self.menu.states.controls
        x[columns] += priced.steps * self.directions.unit[columns]
        x[columns] = np.clip(x[columns], controls.lower[columns], controls.upper[columns])
        return x

    def shortened(self, priced: Priced, share: float) -> Priced:
        """Return the priced choice with its variables only this share of the way from the model's centre."""
        centre = self.centre_of(joined([self.free, *self.directions.of_choice(priced.choice)]))
        return priced._replace(steps=centre + share * (priced.steps - centre))

    def centre_of(self, variables: Variables) -> Floats:
        """Return the steps that these variables have taken at the model's centre."""
        columns, probes = variables
        return self.centre[np.where(probes == self.directions.zero, columns, probes)]

    def curvature(self, one: Variables, other: Variables) -> Floats:
        """Return the second derivatives, with a row for each variable of `one` and a column for each of `other`."""
        by_direction = self.hessian[one.columns] + self.hessian[one.probes]
        return by_direction[:, other.columns] + by_direction[:, other.probes]

    def bounds(self, known: Choice, base: Choice, limits: Ints) -> Floats:
        """Return a lower bound on the price of `base` with each option added, from the multipliers of a `known` choice.

        `known` must contain `base`. The bound is the least Lagrangian. It ignores how the variables of one option act
        on each other, so for an option with several it is only an estimate.
        """
        programme = self._programme(known)
        found = np.full(len(self.menu), -np.inf)
        if not np.isfinite(programme.best.value):
            return found
        own = programme.variables
        steps = programme.best.steps
        hessian = programme.hessian
        active = np.flatnonzero(programme.multipliers)
        pull = self.hessian[own.columns] + self.hessian[own.probes]
        slopes = self.slopes + steps @ pull + self.rows_by_direction[:, active] @ programme.multipliers[active]

        # The options that are not in `base` go back to the start, and the other variables follow freely.
        stays = np.isin(programme.option_of, (-1, *base))
        back = np.where(stays, 0, -steps)
        inverse = np.linalg.inv(hessian[np.ix_(stays, stays)])
        back[stays] = -inverse @ (hessian[stays] @ back)
        own_slopes = np.where(stays, 0, slopes[own.columns] + slopes[own.probes])
        value = programme.best.value + own_slopes @ back + back @ hessian @ back / 2
        value += self.excess_penalty * self.unmended_pu[[each for each in known if each not in base]].sum()
        slopes = slopes + back @ pull

        used = np.bincount(self.menu.group[list(base)], minlength=len(limits))
        gains = self.excess_penalty * -self.unmended_pu
        for group in np.flatnonzero(used < limits).tolist():
            (columns, probes), options = self._of_group(group, int(used[group]) if group else 0)
            coupling = pull[stays][:, columns] + pull[stays][:, probes]
            alone = self.hessian[columns, columns] + 2 * self.hessian[columns, probes] + self.hessian[probes, probes]
            curvature = np.maximum(alone - (coupling * (inverse @ coupling)).sum(axis=0), _MIN_CURVATURE)
            slope = slopes[columns] + slopes[probes]
            step = np.clip(-slope / curvature, self.lower[columns], self.upper[columns])
            gains += np.bincount(options, (slope + curvature * step / 2) * step, len(gains))
        self.meter.work += CHOICE_BOUNDS.work(pull.size + len(active) * len(slopes))
        return value + gains

    def main_limits(self, choice: Choice) -> Ints:
        """Return for each change the binding or violated row of this choice on which it acts most, or else -1."""
        multipliers = self._programme(choice).multipliers
        active = np.flatnonzero(multipliers)
        found = np.full(len(self.menu), -1)
        if len(active) and len(self.menu.states.counted):
            variables, options = self._of_group(0, 0)
            found[options] = active[
                abs(self.rows_by_direction[variables.columns][:, active] * multipliers[active]).argmax(1)
            ]
        return found


class _Programme:
    """The quadratic programme of one choice, with its solution `best` and the multipliers of the model's rows there."""

    def __init__(self, model: Pricing, choice: Choice) -> None:
        self._model = model
        self._choice = choice
        parts = model.directions.of_choice(choice)
        self.variables = own = joined([model.free, *parts])
        self.option_of = np.repeat((-1, *choice), [len(each.columns) for each in (model.free, *parts)])
        self._unmended_pu = model.unmended_pu.sum() - model.unmended_pu[list(choice)].sum()
        self._constant = model.constant + model.excess_penalty * self._unmended_pu
        self._slopes = model.slopes[own.columns] + model.slopes[own.probes]
        self.hessian = model.curvature(own, own)
        self._make_convex(model.centre_of(own))
        self._solver: QuadraticProgram | None = None
        self.multipliers = np.zeros(len(model.room))
        self.best = self._solve(model.lower[own.columns], model.upper[own.columns], is_first=True)
        self._solver = None  # A solver takes much memory, and few choices need it again.
        self._on_steps: tuple[float, Priced | None] = -np.inf, None

    def _make_convex(self, centre: Floats) -> None:
        """Raise the curvature where it is too low, in a way that changes no value or slope at the model's centre."""
        values, vectors = np.linalg.eigh(self.hessian)
        if (values < _MIN_CURVATURE).any():
            added = (vectors * np.maximum(_MIN_CURVATURE - values, 0)) @ vectors.T
            self.hessian = self.hessian + added
            self._slopes = self._slopes - added @ centre
            self._constant += centre @ added @ centre / 2

    def _set_up(self) -> QuadraticProgram:
        """Build the solver with only those rows that hold for some settings of the choice, and not for others."""
        model = self._model
        columns, probes = self.variables
        rows = model.rows_by_direction[columns] + model.rows_by_direction[probes]
        model.meter.work += CHOICE_PROGRAMME.work(rows.size)
        middle = (model.lower[columns] + model.upper[columns]) / 2 @ rows - model.room
        reach = (model.upper[columns] - model.lower[columns]) / 2 @ abs(rows)
        has_epigraph = model.epigraph_rows.any(axis=1)
        applies = model.option_of_row < 0
        if not applies.all():
            applies |= np.isin(model.option_of_row, self._choice)
        self._always_broken = np.flatnonzero((middle - reach > 0) & ~has_epigraph & applies)
        self._given = np.flatnonzero(((abs(middle) <= reach) & applies) | has_epigraph)
        # Each of the next three arrays covers the given rows, and then the rows that are always violated.
        both = np.append(self._given, self._always_broken)
        self._rows = np.hstack([rows[:, both].T, model.epigraph_rows[both]])
        self._room = model.room[both]
        self._penalty = model.penalty[both]
        given = len(self._given)
        self._gradient = np.append(self._slopes, model.epigraph_slopes)
        hessian = np.diag(np.full(len(self._gradient), _MIN_CURVATURE))
        hessian[: len(columns), : len(columns)] = self.hessian
        gradient = self._gradient + self._penalty[given:] @ self._rows[given:]
        return QuadraticProgram(
            hessian, gradient, self._rows[:given], self._room[:given], self._penalty[:given], model.meter
        )

    def _solve(self, lower: Floats, upper: Floats, is_first: bool = False) -> Priced:
        model = self._model
        solver = self._solver = self._solver or self._set_up()
        solver.lower[: len(lower)] = lower
        solver.upper[: len(lower)] = upper
        value, x = solver.solve(np.inf) if len(solver.lower) else (0.0, np.empty(0))
        steps = np.clip(x[: len(lower)], lower, upper)
        if not np.isfinite(value):
            return Priced(np.inf, self._choice, np.inf, steps)
        excess = np.where(np.isfinite(self._penalty), np.maximum(self._rows @ x - self._room - _TOLERANCE_PU, 0), 0)
        value = self._constant + self._gradient @ x + steps @ self.hessian @ steps / 2
        value += np.where(excess > 0, self._penalty, 0) @ excess
        is_limit = model.is_limit[np.append(self._given, self._always_broken)]
        if is_first:
            self.multipliers[self._given] = solver.row_multipliers
            self.multipliers[self._always_broken] = model.penalty[self._always_broken]
            model.has_met_a_limit |= bool(self.multipliers[model.is_limit].any())
        return Priced(float(value), self._choice, float(excess @ is_limit + self._unmended_pu), steps)

    def on_steps(self, cutoff: float) -> Priced | None:
        model = self._model
        controls = model.menu.states.controls
        columns = self.variables.columns
        stepped = np.intersect1d(columns[self.option_of >= 0], controls.stepped)
        if not len(stepped):
            return self.best
        if self._on_steps[1] is None and self._on_steps[0] < cutoff:
            lower = model.origin.copy()
            upper = model.origin.copy()
            lower[columns] = controls.lower[columns]
            upper[columns] = controls.upper[columns]
            for column in stepped.tolist():
                lower[column] = controls.steps(column)[0]
                upper[column] = controls.steps(column)[-1]
            nodes = TUNING.nodes_per_control * len(stepped)
            ends = lower, upper
            found = best_settings(
                self, controls, stepped, ends, wanted=1, cutoff=cutoff, most_nodes=nodes, deadline=NEVER
            )
            lower[stepped] = upper[stepped] = found[0][stepped] if found else 0
            self._on_steps = cutoff, self._within(lower, upper) if found else None
            self._solver = None
        return self._on_steps[1]

    def _within(self, lower: Floats, upper: Floats) -> Priced:
        """Return the price within these ranges of the problem's controls."""
        model = self._model
        columns = self.variables.columns
        return self._solve(*((end - model.origin)[columns] / model.directions.unit[columns] for end in (lower, upper)))

    # The next two methods serve `best_settings`.

    def minimise(self, lower: Floats, upper: Floats, cutoff: float = np.inf) -> tuple[float, Floats]:
        found = self._within(lower, upper)
        x = lower.copy()
        columns = self.variables.columns
        x[columns] = self._model.origin[columns] + found.steps * self._model.directions.unit[columns]
        return found.value, np.clip(x, lower, upper)

    def focus(self, lower: Floats, upper: Floats) -> None:
        """Do nothing, because the programme has only the choice's variables already."""
