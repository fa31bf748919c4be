"""What a fit returns."""

import dataclasses
import functools
import html
import importlib.util
import math
import os
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, TypedDict, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._io.files import printable
from .._model.model import Model, assign, html_table
from .._model.names import find_parameter
from .._model.outputs import variable_layout
from .._model.states import state_names
from .._programs.digest import unchanged
from .files.storage import write_fit
from .inference.curves import curve
from .inference.profiles import profile
from .posing.errors import Noise
from .posing.problem import Problem, keeps_its_start
from .posing.settings import Settings, named
from .posing.unknowns import in_series, parameter_slots
from .search.multistart import AGREEMENT

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpyro.distributions import Distribution

_CURVE_POINTS = 500
# Sums of squared logarithms below this are all exact fits.
_EXACT = 1e-8


class _PlotOptions(TypedDict, total=False):
    states: str | Sequence[str] | None
    log: bool | None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model, with its uncertainty and its data.

    Attributes:
        model: The model of the first series at the estimates, with its conditions and its `y0`.
        y0: The state at the first time observed; a row for each series if there are several.
        scales: For each state and observed output, the factor that turns it into what was observed.
        estimates: `parameters`, followed by the initial values (`y0.P`, or `y0.P[series]`).
        correlation: The correlations of the estimates; NaN for one that the data do not fix at all.
        observations: The rows used, with `weight`, `censored`, `fitted` and `residual` (data minus fit).
        sse: The weighted sum of squared residuals, for one unbroken trajectory of each series.
        dof: The degrees of freedom of the residuals.
        start_sse: The sum of squares that each start reached, then each restart; NaN on failure.
        warnings: What to know before trusting the estimates.
        settings: The bounds and options used.
        noise: The errors' `sd` by variable, and their `autocorrelation` over one `interval`.
        penalty: What a spline's roughness added to `sse` in the search.
        n_fitted: The degrees of freedom that the estimates and the form of the noise take up.
        start_estimates: For each run of `start_sse`, where it left the estimates.
    """

    model: Model
    y0: np.ndarray
    scales: dict[str, float]
    estimates: pd.DataFrame
    correlation: pd.DataFrame
    observations: pd.DataFrame
    sse: float
    dof: float
    start_sse: np.ndarray
    warnings: tuple[str, ...]
    settings: Settings
    noise: Noise
    penalty: float
    n_fitted: float
    start_estimates: np.ndarray

    @property
    def parameters(self) -> pd.DataFrame:
        """The free parameters and scales: `estimate`, `lower`, `upper`, `std_error` and `at_bound`."""
        return self.estimates.loc[[not str(name).startswith("y0.") for name in self.estimates.index]]

    @property
    def series(self) -> list[Hashable]:
        """The series' labels, in the order of the rows of `y0`."""
        return list(dict.fromkeys(self.observations["series"]))

    @property
    def models(self) -> dict[Hashable, Model]:
        """Each series' model by its label, with its conditions, its separate estimates and its `y0`."""
        slots, places = parameter_slots(self.settings, self.series)
        estimates, models = self.estimates["estimate"].to_dict(), {}
        for label, own, y0 in zip(self.series, places, np.atleast_2d(self.y0), strict=True):
            values = self.settings.conditions.get(label, {}) | {
                slots[i].name: estimates[slots[i].label] for i in own if slots[i].known is None
            }
            model = assign(self.model, values)
            models[label] = model if keeps_its_start(model, self.settings) else assign(model, {"y0": y0})
        return models

    @property
    def aicc(self) -> float:
        """n ln(sse/n) + 2kn/(n - k - 1), where k is `n_fitted` and one for the size of the noise."""
        n, k = len(self.observations), self.n_fitted + 1
        if n <= k + 1:
            return math.inf
        return n * math.log(max(self.sse / n, 1e-300)) + 2 * k * n / (n - k - 1)

    @unchanged()
    def predict(
        self, ts: ArrayLike | None = None, variables: str | Sequence[str] | None = None
    ) -> pd.DataFrame:
        """The fitted curves of every series as a tidy table, in the units of the observations.

        Args:
            ts: Times. A run gets those from its first on. By default, 500 over each series' own span.
            variables: States, outputs or elements. By default, every state and each observed output.
        """
        if ts is not None and not (np.ndim(ts) == 1 and np.isfinite(np.asarray(ts, float)).all()):
            raise ValueError("ts must be a list of finite times")
        layout, frames, regime = variable_layout(self.model), [], self.settings.regime
        wanted = self.scales if variables is None else named(variables, "variables")
        names = [layout.elements[i] for name in wanted for i in layout.indices(name).flat]
        for (label, model), y0 in zip(self.models.items(), np.atleast_2d(self.y0), strict=True):
            seen = self.observations["time"].to_numpy(float)[self.observations["series"] == label]
            last = (
                max(seen.max(), seen.min() + float(model.forcing_period)) if regime == "cycle" else seen.max()
            )
            times = np.unique(
                np.linspace(seen.min(), last, _CURVE_POINTS) if ts is None else np.asarray(ts, float)
            )
            times = times[times >= seen.min()] if regime == "run" else times
            values = curve(model, regime, y0, seen.min(), times, names) * [
                self.scales.get(n, 1) for n in names
            ]
            columns = {"time": np.tile(times, len(names)), "variable": np.repeat(names, len(times)).tolist()}
            frames.append(pd.DataFrame({"series": label, **columns, "value": values.T.ravel()}))
        return pd.concat(frames, ignore_index=True)

    @unchanged()
    def profile(
        self,
        names: str | Sequence[str] | None = None,
        values: ArrayLike | None = None,
        *,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Profile likelihoods: the best fit with one estimate held at each of a range of values.

        Args:
            names: One or several rows of `estimates`. By default, all of `parameters`.
            values: For one name, where to hold it. By default, outwards until the fit is clearly worse.
            progress: Whether to show a progress bar.

        Returns:
            A table of `parameter`, `value`, `sse` and `within` (the confidence region). `attrs["threshold"]`
            is the sum of squares at that region's edge, and `attrs["intervals"]` gives (lower, upper) by
            name. An end that the profile did not reach is NaN, unless it is a bound.
        """
        names = list(self.parameters.index) if names is None else names
        table = profile(*self._posed(None), self.estimates, self.dof, names, values, progress)
        table.attrs["units"] = {name: self._unit(name) for name in table.attrs["intervals"]}
        return table

    @unchanged()
    def posterior(
        self,
        draws: int = 1000,
        priors: "Mapping[str, Distribution] | None" = None,
        seed: int = 0,
        *,
        series: Hashable | None = None,
        chains: int = 4,
        warmup: int = 150,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Draws from the posterior, under the likelihood of the fit. It needs the extra `bayes`.

        Args:
            draws: How many to return, over all chains.
            priors: NumPyro distributions by the names of `estimates`, or for `noise` (`noise.P`,
                `noise.autocorrelation`). They are cut off at the bounds of the fit. By default a prior is
                uniform between two finite bounds, and otherwise a Cauchy distribution about zero that is
                as wide as the estimate.
            seed: The seed of the chains.
            series: The series whose values the separate parameters take. By default, the first.
            chains: The number of chains. They run on all cores.
            warmup: The iterations in which each chain tunes itself before it counts.
            progress: Whether to show a progress bar. By default a long run does.

        Returns:
            A table indexed by `chain` and `draw`, with a column for each free parameter of the model, which
            `jp.scan` and `jp.diagrams` take. `attrs` has `r_hat` and `ess` by name, `divergences`,
            `warnings`, and `joint`, whose `table` also holds the initial values, the scales and the noise.

        The chains are NumPyro's NUTS. They start about the fit, in coordinates that are scaled by its
        covariance.

        Hoffman & Gelman (2014), J. Mach. Learn. Res. 15, 1593-1623.
        """
        require_numpyro()
        from .inference.posterior import Sampling, posterior

        sampling = Sampling(draws=draws, chains=chains, warmup=warmup, seed=seed, progress=progress)
        return posterior(self, priors or {}, series, sampling)

    def plot(self, ax: "Axes | None" = None, **options: Unpack[_PlotOptions]) -> "Axes | list[Axes]":
        """Draw the data, the fitted curves and the residuals; see `jp.plot.fit`."""
        from .. import plot

        return plot.fit(self, ax=ax, **options)

    def save(self, path: str | os.PathLike) -> None:
        """Write a NetCDF file that `jp.load` opens."""
        write_fit(path, self)

    def __deepcopy__(self, memo: object) -> "Fit":
        # pandas copies a table's attrs, where a comparison keeps its fits, at every operation.
        return self

    def _posed(self, segments: int | None) -> tuple[Problem, np.ndarray]:
        """The problem that was solved, and its solution."""
        estimates = self.estimates["estimate"].to_dict()
        slots = parameter_slots(self.settings, self.series)[0]
        values = [estimates.get(slot.label, slot.known) for slot in slots]
        model = assign(self.model, {slot.name: estimates[slot.label] for slot in slots if slot.known is None})
        problem = Problem(model, self.observations, self.settings, segments)
        if self.settings.noise == "variable" or self.settings.autocorrelation:
            problem = problem.with_noise(self.noise)
        nodes = np.resize(self.y0, problem.schedule.nodes * problem.n)
        point = np.concatenate([values, [self.scales[name] for name in problem.variables], nodes])
        return problem, problem.coordinates.to_u(point)

    def _heading(self) -> str:
        closure = getattr(self.model, "closure", None)
        name = type(self.model).__name__ + f" ({type(closure).__name__} closure)" * (closure is not None)
        series = f" in {len(self.series)} series" if len(self.series) > 1 else ""
        regimes = {"run": "", "cycle": "the periodic response of ", "equilibrium": "the steady state of "}
        return (
            f"Fit of {regimes[self.settings.regime]}{name} to {len(self.observations)} observations{series}"
        )

    def _unit(self, name: str) -> str:
        return self._units.get(name, "")

    @functools.cached_property
    def _units(self) -> dict[str, str]:
        free = {name: find_parameter(self.model, name).description.unit for name in self.settings.free}
        starts = {f"y0.{state}": self.model.unit_of(state) for state in state_names(self.model)}
        units, series = free | starts, self.series
        return {
            in_series(name, label, series): unit for name, unit in units.items() for label in series
        } | units

    def _rows(self) -> list[tuple[str, ...]]:
        rows = [("", "estimate", f"{100 * self.settings.level:g}% interval", "unit", "note")]
        for name, row in zip(self.estimates.index, self.estimates.to_dict("records"), strict=True):
            interval = f"{row['lower']:.4g} to {row['upper']:.4g}"
            note = "on a bound" if row["at_bound"] else ""
            rows.append((name, f"{row['estimate']:.6g}", interval, self._unit(name), note))
        used = [i for i in range(len(rows[0])) if any(row[i] for row in rows[1:])]
        return [tuple(row[i] for i in used) for row in rows]

    def _footer(self) -> list[str]:
        least = AGREEMENT * (self.sse + self.penalty) + _EXACT * (self.settings.residuals == "log")
        agree, noise, parts = np.sum(self.start_sse <= least), self.noise, []
        if self.settings.noise == "variable":
            parts.append("noise " + ", ".join(f"{sd:.3g} in {name}" for name, sd in noise.sd.items()))
        if self.settings.autocorrelation:
            parts.append(f"autocorrelation {noise.autocorrelation:.2f} at a lag of {noise.interval:g}")
        return [
            *["; ".join(parts)] * bool(parts),
            f"sse {self.sse:.8g} ({self.settings.residuals} residuals), AICc {self.aicc:.2f}; "
            f"{agree} of {len(self.start_sse)} runs came within 1% of it",
            *(f"Warning: {warning}" for warning in self.warnings),
        ]

    def __repr__(self) -> str:
        table = [f"  {line}" for line in aligned(self._rows())]
        return printable("\n".join([self._heading(), *table, *self._footer()]))

    def _repr_html_(self) -> str:
        footer = "".join(f"<p>{html.escape(line)}</p>" for line in self._footer())
        return html_table(self._heading(), self._rows()) + footer


def require_numpyro() -> None:
    if importlib.util.find_spec("numpyro") is None:
        raise ImportError("a posterior needs NumPyro: install the extra `bayes`, or pip install numpyro")


def aligned(rows: list[tuple[str, ...]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
