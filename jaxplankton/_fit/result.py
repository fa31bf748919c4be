"""What a fit returns."""

import dataclasses
import html
import math
import os
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._io.files import printable
from .._model.model import Model, html_table
from .._model.names import find_parameter
from .._solvers.simulate import simulate
from .problem import Problem
from .profiles import profile
from .settings import Settings
from .storage import write_fit


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model, with its uncertainty and its data.

    Attributes:
        model: The model at the estimates. Its `y0` is that of the first series.
        y0: The state at the first time observed; a row for each series if there are several.
        scales: For each state, the factor that turns it into what was observed.
        estimates: `parameters`, followed by the initial values (`y0.P`, or `y0.P[series]`).
        correlation: The correlations of the estimates; NaN for one that the data do not fix at all.
        observations: The rows used, with `weight`, `censored`, `fitted` and `residual` (data minus fit).
        sse: The weighted sum of squared residuals, for one unbroken trajectory of each series.
        dof: The degrees of freedom of the residuals.
        start_sse: The sum of squares that each start reached, then each restart; NaN on failure.
        warnings: What to know before trusting the estimates.
        settings: The bounds and options used.
    """

    model: Model
    y0: np.ndarray
    scales: dict[str, float]
    estimates: pd.DataFrame
    correlation: pd.DataFrame
    observations: pd.DataFrame
    sse: float
    dof: int
    start_sse: np.ndarray
    warnings: tuple[str, ...]
    settings: Settings

    @property
    def parameters(self) -> pd.DataFrame:
        """The free parameters and scales: `estimate`, `lower`, `upper`, `std_error` and `at_bound`."""
        return self.estimates.loc[[not str(name).startswith("y0.") for name in self.estimates.index]]

    @property
    def series(self) -> list[Hashable]:
        """The series' labels, in the order of the rows of `y0`."""
        return list(dict.fromkeys(self.observations["series"]))

    @property
    def aicc(self) -> float:
        """n ln(sse/n) + 2kn/(n - k - 1), where k counts the estimates and the error variance."""
        n, k = len(self.observations), len(self.estimates) + 1
        if n <= k + 1:
            return math.inf
        return n * math.log(max(self.sse / n, 1e-300)) + 2 * k * n / (n - k - 1)

    def predict(self, ts: Any = None) -> pd.DataFrame:
        """Every state of every series as a tidy table, in the units of the observations.

        Args:
            ts: Times, of which each series gets those from its first on. By default, 500 over its own span.
        """
        if ts is not None and not (np.ndim(ts) == 1 and np.isfinite(np.asarray(ts, float)).all()):
            raise ValueError("ts must be a list of finite times")
        frames = []
        for label, y0 in zip(self.series, np.atleast_2d(self.y0), strict=True):
            seen = self.observations["time"].to_numpy(float)[self.observations["series"] == label]
            times = np.unique(
                np.linspace(seen.min(), seen.max(), 500) if ts is None else np.asarray(ts, float)
            )
            times = times[times >= seen.min()]
            ys = np.tile(y0, (len(times), 1))
            if (times > seen.min()).any():
                ys = np.asarray(simulate(self.model, np.append(seen.min(), times), y0).ys)[1:]
            frames += [
                pd.DataFrame(
                    {"series": label, "time": times, "variable": name, "value": self.scales[name] * y}
                )
                for name, y in zip(self.model.states, ys.T, strict=True)
            ]
        return pd.concat(frames, ignore_index=True)

    def profile(
        self, names: str | Sequence[str] | None = None, values: Any = None, *, progress: bool | None = None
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
        problem = Problem(self.model, self.observations, self.settings, None)
        point = np.concatenate([list(self.estimates["estimate"][: problem.p]), list(self.scales.values())])
        point = np.concatenate([point, np.resize(self.y0, problem.nodes * problem.n)])
        names = list(self.parameters.index) if names is None else names
        table = profile(problem, problem.to_u(point), self.estimates, self.dof, names, values, progress)
        table.attrs["units"] = {name: self._unit(name) for name in table.attrs["intervals"]}
        return table

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the data, the fitted curves and the residuals; see `jp.plot.fit`."""
        from .. import plot

        return plot.fit(self, ax=ax, **options)

    def save(self, path: str | os.PathLike) -> None:
        """Write a NetCDF file that `jp.load` opens."""
        write_fit(path, vars(self))

    def __deepcopy__(self, memo: Any) -> "Fit":
        # pandas copies a table's attrs, where a comparison keeps its fits, at every operation.
        return self

    def _heading(self) -> str:
        closure = getattr(self.model, "closure", None)
        name = type(self.model).__name__ + f" ({type(closure).__name__} closure)" * (closure is not None)
        series = f" in {len(self.series)} series" if len(self.series) > 1 else ""
        return f"Fit of {name} to {len(self.observations)} observations{series}"

    def _unit(self, name: str) -> str:
        if name.startswith("y0."):
            return self.model.unit_of(name[3:].partition("[")[0])
        return find_parameter(self.model, name).description.unit if name in self.settings.free else ""

    def _rows(self) -> list[tuple[str, ...]]:
        rows = [("", "estimate", f"{100 * self.settings.level:g}% interval", "unit", "note")]
        for name, row in zip(self.estimates.index, self.estimates.to_dict("records"), strict=True):
            interval = f"{row['lower']:.4g} to {row['upper']:.4g}"
            note = "on a bound" if row["at_bound"] else ""
            rows.append((name, f"{row['estimate']:.6g}", interval, self._unit(name), note))
        used = [i for i in range(5) if any(row[i] for row in rows[1:])]
        return [tuple(row[i] for i in used) for row in rows]

    def _footer(self) -> list[str]:
        agree = np.sum(self.start_sse <= 1.01 * self.sse + 1e-8 * (self.settings.residuals == "log"))
        return [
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


def aligned(rows: list[tuple[str, ...]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
