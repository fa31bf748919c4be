"""What a fit leaves uncertain: the draws of its posterior, their predictive band, and the closure's form."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .._fit.inference import bands
from .._fit.inference.named_forms import nearest_forms
from .._fit.posing.settings import check_names, named
from .._fit.result import Fit
from . import style
from .fit import Sheet, log_scale

_BINS = 30
# A pair plot of more than this is unreadable.
_MOST_NAMES = 10
# Draws that span more than this factor go on a logarithmic axis.
_WIDE = 20
# The curve of mortality runs on by this factor beyond the data, to show how the forms part there.
_BEYOND = 2.0
_DASHES = ((4, 2), (1, 1.5), (6, 2, 1, 2))


def posterior(draws: pd.DataFrame, names: str | Sequence[str] | None = None) -> list[Axes]:
    """Draw a posterior: a histogram of each parameter with its median, and each pair coloured by chain.

    Args:
        draws: What `Fit.posterior` returned.
        names: Its columns, or other estimates such as `y0.P` or `noise`. By default, its columns.

    Returns:
        The axes of the lower triangle, row by row.

    Examples:
        >>> from importlib.resources import files
        >>> counts = jp.read_observations(files("jaxplankton") / "examples/tanks.csv", series="tank")
        >>> known = {"low": {"N0": 0.4}, "middle": {"N0": 0.7}, "high": {"N0": 1.0}}
        >>> guess = jp.models.NPZ(closure=jp.closures.Power(d=1.0, m=2.0))
        >>> fit = jp.fit(guess, counts, ["d", "m"], conditions=known, noise="variable", starts=4)
        >>> axes = jp.plot.posterior(fit.posterior(draws=200))
    """
    joint = bands.joint_draws(draws)
    table = (
        joint.assign(**{name: draws[name].to_numpy() for name in draws})
        if len(joint) == len(draws)
        else joint
    )
    names = list(named(list(draws) if names is None else names, "names"))
    check_names(names, table, "names", "quantity of this posterior")
    if not 0 < len(names) <= _MOST_NAMES:
        raise ValueError(f"choose from 1 to {_MOST_NAMES} of {', '.join(table)} with names=")
    count, drawn = len(names), []
    panels = style.panels(count, count, (1.6 + 1.7 * count, 1.2 + 1.6 * count), sharex="col")
    colours = [style.colour(chain) for chain in table.index.get_level_values("chain")]
    columns = {name: table[name].to_numpy(float) for name in names}
    is_wide = {name: x.min() > 0 and x.max() > _WIDE * x.min() for name, x in columns.items()}
    labels = {
        name: style.with_unit(name, draws.attrs["units"].get(name)).replace(" (", "\n(", 1) for name in names
    }
    for (row, column), ax in zip(np.ndindex(count, count), panels, strict=True):
        if column > row:
            ax.remove()
            continue
        across, up = names[column], names[row]
        if row == column:
            values = columns[across]
            edges = np.geomspace(values.min(), values.max(), _BINS).tolist() if is_wide[across] else _BINS
            ax.hist(values, edges, color=style.SKY)
            ax.axvline(float(np.median(values)), color=style.BLACK, linewidth=1)
            ax.set_yticks([])
            ax.spines["left"].set_visible(False)
        else:
            ax.scatter(columns[across], columns[up], s=4, c=colours, alpha=0.4, linewidths=0)
            ax.set_yscale("log" if is_wide[up] else "linear")
            ax.tick_params(labelleft=column == 0)
            ax.set_ylabel(labels[up] if column == 0 else "")
        ax.set_xscale("log" if is_wide[across] else "linear")
        ax.set_xlabel(labels[across] if row == count - 1 else "")
        drawn.append(ax)
    return drawn


def predictive(
    result: Fit, draws: pd.DataFrame, states: str | Sequence[str] | None = None, *, log: bool | None = None
) -> list[Axes]:
    """Draw the data in the posterior's bands: a dark one for the curve, and a pale one for a new observation.

    Args:
        result: What `jp.fit` returned. The bands have its `level`.
        draws: What its `posterior` returned.
        states: The states or outputs to draw. By default, those observed.
        log: Whether the scale is logarithmic. By default it is if the residuals are.

    Returns:
        The axes, one for each state.

    Examples:
        >>> from importlib.resources import files
        >>> counts = jp.read_observations(files("jaxplankton") / "examples/tanks.csv", series="tank")
        >>> known = {"low": {"N0": 0.4}, "middle": {"N0": 0.7}, "high": {"N0": 1.0}}
        >>> guess = jp.models.NPZ(closure=jp.closures.Power(d=1.0, m=2.0))
        >>> fit = jp.fit(guess, counts, ["d", "m"], conditions=known, noise="variable", starts=4)
        >>> axes = jp.plot.predictive(fit, fit.posterior(draws=200))
    """
    sheet = Sheet(result, states, log)
    curves = sheet.placed(bands.predictive(result, draws, sheet.names, sheet.ts))
    panels = style.panels(len(sheet.names), size=(7.5, 0.9 + 2.1 * len(sheet.names)), sharex=True)
    for i, (name, ax) in enumerate(zip(sheet.names, panels, strict=True)):
        for j, label in enumerate(result.series):
            colour = style.colour(j if len(result.series) > 1 else i)
            curve = sheet.draw(ax, curves, name, label, colour, style.plain(label))
            for low, high, alpha in (("new_lower", "new_upper", 0.12), ("lower", "upper", 0.35)):
                ax.fill_between(
                    curve["time"], curve[low], curve[high], color=colour, alpha=alpha, linewidth=0
                )
        sheet.finish(ax, [name])
    panels[0].set_title(
        f"{100 * result.settings.level:g}% bands of the curve (dark) and of a new observation (pale)",
        fontsize="small",
    )
    sheet.label_figure(panels, panels[-1:])
    return panels


def closure(
    result: Fit,
    draws: pd.DataFrame | None = None,
    *,
    others: pd.DataFrame | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a fitted closure as the loss per capita against Z, with its band, beside the six named forms.

    Args:
        result: What `jp.fit` returned, usually for a `closures.Spline`. Its first series is drawn.
        draws: What its `posterior` returned. By default the band is that of the linearised fit.
        others: What `jp.compare_closures` returned, to draw the forms as fitted to the data. By default each
            is the member of its family that is nearest to the curve, over the range that the data cover.
        ax: Axes to draw on.

    Returns:
        The axes. The range of Z that the fit passes through at the observed times is shaded.

    Examples:
        >>> from importlib.resources import files
        >>> counts = jp.read_observations(files("jaxplankton") / "examples/tanks.csv", series="tank")
        >>> known = {"low": {"N0": 0.4}, "middle": {"N0": 0.7}, "high": {"N0": 1.0}}
        >>> guess = jp.models.NPZ(closure=jp.closures.Power(d=1.0, m=2.0))
        >>> fit = jp.fit(guess, counts, ["d", "m"], conditions=known, noise="variable", starts=4)
        >>> ax = jp.plot.closure(fit)
    """
    fitted, model = getattr(result.model, "closure", None), result.model
    if not callable(fitted):
        raise ValueError(f"{type(model).__name__} has no field `closure` to draw")
    if others is not None and "fits" not in getattr(others, "attrs", {}):
        raise ValueError("others= takes the table that jp.compare_closures returns")
    seen, knots = bands.closure_arguments(result), np.array(getattr(fitted, "knots", ()))
    if not (seen := seen[seen > 0]).size:
        raise ValueError("the fitted model gives its closure nothing positive, so the data do not show it")
    ends = np.concatenate([[seen.min() / _BEYOND, seen.max() * _BEYOND], knots])
    curve = bands.mortality(result, np.geomspace(ends.min(), ends.max(), 200), draws)
    if others is None:
        covered = np.geomspace(seen.min(), seen.max(), len(curve))
        forms = nearest_forms(covered, np.asarray(fitted(covered)) / covered)
    else:
        forms = {label: fit.model.closure for label, fit in others.attrs["fits"].items()}

    ax, Z = style.axes(ax, (8.0, 4.6)), curve["Z"].to_numpy()
    ax.axvspan(seen.min(), seen.max(), color=style.GREY, alpha=0.12, linewidth=0, label="range of the data")
    ax.plot(Z, curve["mortality"], color=style.BLACK, linewidth=2, label=f"fitted {type(fitted).__name__}")
    level = f"{100 * result.settings.level:g}% band"
    ax.fill_between(Z, curve["lower"], curve["upper"], color=style.BLACK, alpha=0.2, linewidth=0, label=level)
    if knots.size:
        ax.plot(knots, np.asarray(fitted.mortality), "o", color=style.BLACK, markersize=4, label="knots")
    for i, (label, form) in enumerate(forms.items()):
        dashes, losses = _DASHES[i % len(_DASHES)], np.asarray(form(jnp.asarray(Z))) / Z
        ax.plot(Z, losses, color=style.colour(i), linewidth=1.2, dashes=dashes, label=style.plain(label))
    ax.set(xscale="log", yscale="log", xlim=(Z[0], Z[-1]))
    # Beyond the data a band may span many decades, which would flatten the curve.
    losses = curve["mortality"].to_numpy(float)
    ax.set_ylim(losses.min() / _BEYOND, losses.max() * _BEYOND)
    log_scale(ax.xaxis)
    log_scale(ax.yaxis)
    unit = (
        model.unit_of("Z")
        if "Z" in model.states
        else model.state_unit
        if isinstance(model.state_unit, str)
        else ""
    )
    ax.set_xlabel(style.with_unit("Z", unit))
    ax.set_ylabel(style.with_unit("loss per capita", model.time_unit and f"{model.time_unit}⁻¹"))
    style.legend(ax, None, **style.BESIDE)
    return ax
