"""A model, a tidy table and settings, laid out as the arrays that `descend` takes."""

import copy
import dataclasses
import functools

import jax
import numpy as np
import pandas as pd

from ..._model.members import member
from ..._model.model import Model, assign
from ..._model.names import find_parameter
from ..._model.outputs import output_layout
from ..._model.scales import method_is_open, start_of, stiffened, with_solver
from ..._model.states import state_names
from ..._model.structure import structure
from ..objective.data import Data
from ..objective.design import Design
from ..objective.likelihood import Roughness, Targets
from ..objective.marching import Accuracy
from ..objective.segments import Cuts, Objective
from ..objective.settling import Regime
from ..objective.shooting import Outcome, Stage, descend
from .errors import Noise, Tracks
from .schedule import Schedule
from .settings import Bounds, Settings
from .sizes import absent_species, euler_steps, find_sizes
from .smoothing import roughness
from .unknowns import Coordinates, in_series, parameter_slots, parameter_unit

# A scale is never near zero, so it always moves by factors.
_SCALE_UNIT = 1e-9
# A state that moves by less than this share of its size between samples only ripples.
_RIPPLE = 1e-2
# A mean squared residual below this is the integrator's error.
_EXACT = 1e-10


def detection_limits(table: pd.DataFrame, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """Which observations are censored, and the limit of each that is."""
    value = table["value"].to_numpy(float)
    limit = np.array([settings.detection_limit.get(name, -np.inf) for name in table["variable"]])
    marked = table["censored"].to_numpy(bool) if "censored" in table else False
    return (value < limit) | marked, np.maximum(limit, value)


def keeps_its_start(model: Model, settings: Settings) -> bool:
    """Whether a fitted model's `y0` stays its own, as it must where that sets the totals of a regime."""
    return settings.regime != "run" and structure(model).totals > 0


class Problem:
    """A fit's unknowns are its `p` values of parameters, a scale for each of `variables`, and its nodes.

    The first `size` of them, named by `labels`, describe a fit. The others serve the search.
    """

    def __init__(self, model: Model, table: pd.DataFrame, settings: Settings, segments: int | None) -> None:
        self.model, self.table, self.settings = model, table, settings
        self.series, self.states = list(dict.fromkeys(table["series"])), list(state_names(model))
        self.variables = list(dict.fromkeys([*self.states, *table["variable"]]))
        self.variable = np.array([self.variables.index(name) for name in table["variable"]])
        self.slots, self.places = parameter_slots(settings, self.series)
        self.p, self.n = len(self.slots), len(self.states)
        self.shared = self.p + len(self.variables)
        self.is_run = settings.regime == "run"
        self.size = self.shared + self.n * len(self.series) * self.is_run
        self.closed = keeps_its_start(model, settings)
        self._conditions = [settings.conditions.get(label, {}) for label in self.series]
        self.models = [assign(model, condition) for condition in self._conditions]
        self._may_alias = self.is_run and not member(model, "events")()
        periods = [float(each.forcing_period) for each in self.models] if settings.regime == "cycle" else None
        self.schedule = Schedule(table, self.n, segments, periods, steady=settings.regime == "equilibrium")

        self.censored, limit = detection_limits(table, settings)
        self.target = np.where(self.censored, limit, table["value"].to_numpy(float))
        self.logarithmic = settings.residuals == "log"
        self.tracks = Tracks(table, self.censored)
        likely = np.where(self.censored, self.target / 2, self.target)
        seen = self.schedule.interpolate(likely, self.variable, len(self.variables))
        self.own_y0 = np.array([start_of(each) for each in self.models])
        self.sizes = find_sizes(self.models[0], settings, self.schedule, self.variables, seen, self.own_y0)
        self.coordinates = self._choose_coordinates()
        self._weigh(self.first_noise)

    @property
    def labels(self) -> list[str]:
        starts = [in_series(f"y0.{state}", s, self.series) for s in self.series for state in self.states]
        scales = [f"scale.{name}" for name in self.variables]
        return [*(slot.label for slot in self.slots), *scales, *starts][: self.size]

    @property
    def fitted(self) -> np.ndarray:
        """The places of the unknowns that are estimated."""
        low, high = self.coordinates.limits[:, : self.size]
        return np.flatnonzero(low < high)

    def with_noise(self, noise: Noise) -> "Problem":
        other = copy.copy(self)
        other._weigh(noise)
        return other

    @property
    def may_stiffen(self) -> bool:
        """Whether the method is ours to choose, and still the explicit one."""
        return self.settings.regime != "equilibrium" and method_is_open(self._design.model)

    def stiffened(self) -> "Problem":
        other = copy.copy(self)
        other._design = dataclasses.replace(self._design, model=stiffened(self._design.model))
        other._weigh(self.noise)
        return other

    def sse(self, outcome: Outcome) -> float:
        """The sum of squares that is minimised, the penalty on roughness included."""
        return float(outcome.cost) * self.norm**2

    def is_exact(self, outcome: Outcome) -> bool:
        """Whether the residuals are no more than an integrator's error."""
        return outcome.cost < _EXACT * len(self.table)

    def misfit(self, fitted: np.ndarray) -> np.ndarray:
        """Data minus fit, on the scale of the residuals. It is 0 where both lie below a detection limit."""
        scaled = (lambda x: np.log(np.maximum(x, 1e-300))) if self.logarithmic else np.asarray
        difference = scaled(self.target) - scaled(fitted)
        return np.where(self.censored & (difference > 0), 0.0, difference)

    def scales(self, u: np.ndarray) -> np.ndarray:
        return self.coordinates.to_values(u)[self.p : self.shared]

    def starts(self, u: np.ndarray) -> np.ndarray:
        """The first state of each series."""
        return self.coordinates.to_values(u)[self.shared :].reshape(-1, self.n)[: len(self.series)]

    def models_at(self, u: np.ndarray) -> list[Model]:
        """Each series' model."""
        values, models = self.coordinates.to_values(u), []
        for model, places, start in zip(self.models, self.places, self.starts(u), strict=True):
            free = dict(zip(self.settings.free, values[places].tolist(), strict=True))
            models.append(assign(model, free if self.closed else free | {"y0": start}))
        return models

    def hidden_swing(self, outcome: Outcome) -> float:
        """How many times further the observed states move than their values at the sampled times show."""
        if not self._may_alias:
            return 1.0
        within = np.diff(self.schedule.series_at) == 0
        shown = np.abs(np.diff(outcome.course.path, axis=0))[within].sum(axis=0)
        floor = _RIPPLE * self.sizes.typical * within.sum()
        swings = (outcome.course.travel.sum(axis=0) + floor) / (shown + floor)
        observed = self.variable[self.variable < self.n]
        return float(np.max(swings[observed] if len(observed) else swings))

    def with_nodes(self, u: np.ndarray, path: Data, cuts: Cuts) -> np.ndarray:
        """`u` with its nodes put on a path, which has a state for each time."""
        nodes = np.arcsinh(path[cuts.time].ravel() / self.coordinates.units[self.shared :])
        return np.concatenate([u[: self.shared], nodes])

    def on_data(self, u: np.ndarray, hidden: Data, cuts: Cuts) -> np.ndarray:
        """`u` with its nodes on the data. `hidden` has, for each time, the states that are never observed."""
        path = np.where(np.isnan(self.sizes.seen), hidden, self.sizes.seen / self.scales(u)[: self.n])
        return self.with_nodes(u, path, cuts)

    def accuracy(self, rtol: float, max_steps: int) -> Accuracy:
        return Accuracy(scale=self.sizes.typical, rtol=np.asarray(rtol), max_steps=np.asarray(max_steps))

    def descend(
        self,
        u: np.ndarray,
        *,
        rtol: float,
        max_steps: int,
        tolerance: float = 0.0,
        budget: int = 1,
        cuts: Cuts | None = None,
        penalty: float = 0.0,
        hold: int | None = None,
    ) -> Outcome:
        """One run of Levenberg-Marquardt, in which the unknown `hold` keeps its value."""
        lower, upper = self.coordinates.lower.copy(), self.coordinates.upper.copy()
        if hold is not None:
            lower[hold] = upper[hold] = u[hold]
        stage = Stage(
            cuts=self.schedule.whole if cuts is None else cuts,
            penalty=np.asarray(penalty, float),
            lower=lower,
            upper=upper,
            tolerance=np.asarray(tolerance, float),
            budget=np.asarray(budget),
        )
        found = Outcome(
            *jax.tree.map(np.asarray, descend(self.objective, self.accuracy(rtol, max_steps), stage, u))
        )
        if not (self.is_run or penalty) and np.isfinite(found.cost):
            return found._replace(u=self.with_nodes(found.u, found.course.path, stage.cuts))
        return found

    @functools.cached_property
    def first_noise(self) -> Noise:
        """Before it is estimated, a variable's noise is taken to be in proportion to its size."""
        sd = dict.fromkeys(self.tracks.names, 1.0)
        if self.settings.noise == "variable" and not self.logarithmic:
            sd = {name: np.abs(self.target[self.table["variable"] == name]).mean() or 1.0 for name in sd}
        nugget = 0.5 if self.settings.autocorrelation and self.tracks.has_replicates else 0.0
        return Noise(sd=sd, interval=self.tracks.interval, nugget=nugget)

    def _weigh(self, noise: Noise) -> None:
        factor, memory = self.tracks.weighting(noise)
        factor = factor * np.sqrt(self.table["weight"].to_numpy(float))
        # Residuals are made of order one, so that penalties and tolerances do not depend on units or weights.
        self.norm = float(np.sqrt(np.mean((factor * (1.0 if self.logarithmic else self.target)) ** 2))) or 1.0
        self.noise, units = noise, self.coordinates.units
        outputs = self.variables[self.n :]
        objective = Objective(
            design=self._design,
            times=self.schedule.times,
            targets=Targets(
                time=self.schedule.place,
                variable=self.variable,
                value=np.log(self.target) if self.logarithmic else self.target,
                censored=self.censored,
                logarithmic=np.array(self.logarithmic),
            ),
            regime=self.regime,
            parameter_units=units[: self.p],
            scale_units=units[self.p : self.shared],
            state_units=self.sizes.units,
            factor=factor / self.norm,
            memory=memory if self.settings.autocorrelation else None,
            roughness=Roughness(*(np.asarray(part) / self.norm for part in self._roughness)),
            outputs=tuple(output_layout(self.model).index(name) for name in outputs),
        )
        self.objective = jax.device_put(objective)

    @functools.cached_property
    def _roughness(self) -> Roughness:
        return roughness(self.models, list(self.settings.free), self.places, self.settings.smoothness)

    @functools.cached_property
    def _design(self) -> Design:
        conditions = self._conditions
        known: dict[str, Data] = {
            name: np.array([condition[name] for condition in conditions])
            for name in conditions[0]
            if name not in self.settings.free and not name.startswith("y0.")
        }
        model = assign(self.model, {"y0": self.own_y0[0]})
        if self.closed:
            model, given = self.model, {name for condition in conditions for name in condition}
            starts = zip((f"y0.{state}" for state in self.states), self.own_y0.T, strict=True)
            known |= {name: values for name, values in starts if name in given}
        model = with_solver(model, self.settings.solver)
        return Design(model=model, known=known, slots=self.places, names=tuple(self.settings.free))

    @functools.cached_property
    def regime(self) -> Regime | None:
        if self.is_run:
            return None
        pace = np.ones(self._absent.shape)
        if self.settings.regime == "equilibrium":
            states = self.starts(self.on_data(self.coordinates.guess, self.sizes.hidden, self.schedule.whole))
            pace = np.array(
                [euler_steps(*each, self.sizes.units) for each in zip(self.models, states, strict=True)]
            )
        return Regime(
            pace=pace,
            absent=self._absent,
            kind=self.settings.regime,
            closed=self.closed,
            nonnegative=self.model.nonnegative,
        )

    @functools.cached_property
    def _absent(self) -> np.ndarray:
        ts, series = self.schedule.ts, self.schedule.series_at
        pairs = enumerate(zip(self.models, self._conditions, strict=True))
        return np.array([absent_species(*each, self.sizes, ts[series == i]) for i, each in pairs])

    def _choose_coordinates(self) -> Coordinates:
        free, sizes, nodes = self.settings.free, self.sizes, self.schedule.nodes
        given = {name: float(np.clip(find_parameter(self.model, name).value, *free[name])) for name in free}
        units = [parameter_unit(given[slot.name], free[slot.name]) for slot in self.slots]
        bounds = [free[slot.name] if slot.known is None else (slot.known, slot.known) for slot in self.slots]
        bounds += [self.settings.scales.get(name, (1.0, 1.0)) for name in self.variables]
        return Coordinates(
            units=np.concatenate([units, _SCALE_UNIT * sizes.scales, np.tile(sizes.units, nodes)]),
            bounds=bounds + self._node_bounds(),
            first=np.concatenate(
                [[given[s.name] for s in self.slots], sizes.scales, np.tile(sizes.typical, nodes)]
            ),
        )

    def _node_bounds(self) -> list[Bounds]:
        anywhere = (0.0 if self.model.nonnegative else -np.inf, np.inf)
        if self.is_run:
            known = [(each.get(f"y0.{state}"), state) for each in self._conditions for state in self.states]
            bounds = [(x, x) if isinstance(x, float) else self.settings.y0[state] for x, state in known]
        else:
            bounds = [(0.0, 0.0) if absent else anywhere for absent in self._absent.flat]
        return bounds + [anywhere] * (self.n * (self.schedule.nodes - len(self.series)))
