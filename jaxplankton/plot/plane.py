"""Phase planes: the flow, its nullclines and its equilibria."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy.optimize import root

from .._model.model import Model, as_state
from .._model.scales import start_of, state_scale
from .._model.states import state_count, state_layout, state_names
from .._model.structure import check_model, require_unforced, structure
from .._model.totals import total_weights
from . import style

_GRID = 241
_MOST_NAMED = 8
# A value within this share of the largest of its kind is zero but for rounding.
_ROUNDING = 1e-12
# The rates are sampled this share of the box inside its lower edges: too little to see.
_INSET = 1e-9
# Along an edge every cell is a start, and neighbours lead to the same root.
_MOST_STARTS = 200
# The search stops at the first, and its end is a root if the scaled rates are below the second.
_STEP_TOLERANCE, _AT_REST = 1e-13, 1e-10
# A root this share of the box from an edge is on it.
_BY_EDGE = 1e-7
# A trace within this share of the Jacobian's size marks a centre, which does not attract.
_NEUTRAL = 1e-9
# Roots that agree to so many decimals of the box would be drawn as one mark.
_DECIMALS = 4


def phase_plane(
    model: Model,
    ranges: Mapping[str, tuple[float, float]] | Sequence[str] | None = None,
    *,
    at: object = None,
    ax: Axes | None = None,
) -> Axes:
    """The flow in two states, with their nullclines. Stable equilibria are filled, and unstable ones open.

    Args:
        model: An unforced model.
        ranges: Two states and their ranges, such as `{"P": (0, 3), "Z": (0, 2)}`, or only their names. By
            default the first two, up to four times their starting values.
        at: The state at which any further states are held, by default `y0`. The figure is then a slice,
            with no equilibria marked. A closed model's totals set the further states if they can.
        ax: The axes to draw on. Add orbits to them with `phase_portrait`.

    Examples:
        >>> ax = jp.plot.phase_plane(jp.models.RosenzweigMacArthur(), {"P": (0, 3.2), "Z": (0, 3)})
    """
    check_model(model)
    require_unforced(model, "phase plane")
    box = _box(model, ranges)
    pair = [state_layout(model).index(name) for name in box]
    origin, directions, whole = _plane(model, pair, at)
    low, high = np.array(list(box.values()), float).T

    def state(point: object) -> Any:
        return origin + point @ directions

    def flow(point: object) -> Any:
        return model(0.0, state(point))[np.array(pair)]

    xs, ys = np.linspace(low, high, _GRID).T
    points = np.stack(np.meshgrid(xs, ys), axis=-1)
    # An axis is often a nullcline itself, and its zeros would hide where the others meet it.
    inset = np.clip(points, low + _INSET * (high - low), high).reshape(-1, 2)
    rates = np.array(jax.jit(jax.vmap(flow))(inset)).reshape(points.shape)
    if model.nonnegative:
        rates[(state(points) < -_ROUNDING * np.abs(origin).max()).any(axis=-1)] = np.nan
    u, v = np.moveaxis(np.ma.masked_invalid(rates), -1, 0)

    ax, keys = style.axes(ax, (7.0, 5.0)), {}
    ax.streamplot(xs, ys, u, v, color="#C4C4C4", linewidth=0.6, arrowsize=0.8, density=1.1, zorder=1)
    for name, rate, colour in zip(box, (u, v), (style.GREEN, style.ORANGE), strict=True):
        if rate.count() and rate.min() < 0 < rate.max():
            ax.contour(xs, ys, rate, [0], colors=colour, linewidths=1.8)
            keys[style.plain(f"d{name}/dt = 0")] = Line2D([], [], color=colour, linewidth=1.8)
    if whole:
        for point, stable in _equilibria(flow, points, rates, low, high):
            face, label = (style.BLACK, "stable") if stable else ("white", "unstable")
            ax.scatter(*point, c=face, edgecolors=style.BLACK, label=label, clip_on=False, zorder=5)
    else:
        held = (f"{name} = {origin[i]:.4g}" for i, name in enumerate(state_names(model)) if i not in pair)
        where = ", ".join(held) if len(origin) <= _MOST_NAMED else "y0" if at is None else "the given state"
        ax.set_title(style.plain(f"slice at {where}"), fontsize="medium")
    first, second = (style.model_label(model, name) for name in box)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel=first, ylabel=second)
    style.legend(ax, keys, **style.BESIDE)
    return ax


def _box(model: Model, ranges: Any) -> dict[str, tuple[float, float]]:
    names = list(state_names(model)[:2] if ranges is None else ranges)
    if len(set(names)) != 2 or len(names) != 2:
        raise ValueError(f"a phase plane needs two states, not {', '.join(map(str, names))}")
    box = {}
    for name in names:
        size = 4 * float(state_scale(model)[state_layout(model).index(name)])
        low, high = ranges[name] if isinstance(ranges, Mapping) else (0 if model.nonnegative else -size, size)
        if not -np.inf < low < high < np.inf:
            raise ValueError(f"the range of {name} must be finite with low < high, not ({low:g}, {high:g})")
        box[name] = (low, high)
    return box


def _plane(model: Model, pair: list[int], at: object) -> tuple[np.ndarray, np.ndarray, bool]:
    """The states `origin + point @ directions`, and whether the flow stays among them."""
    n = state_count(model)
    others = [i for i in range(n) if i not in pair]
    origin = np.array(start_of(model) if at is None else as_state(model, at, "at"))
    directions, whole = np.eye(n)[pair], not others
    if others and structure(model).totals == len(others):
        weights = np.asarray(total_weights(model, state_scale(model)))
        if whole := np.linalg.matrix_rank(weights[:, others]) == len(others):
            directions[:, others] = -np.linalg.solve(weights[:, others], weights[:, pair]).T
    return origin - origin[pair] @ directions, directions, bool(whole)


def _equilibria(
    flow: Any, points: np.ndarray, rates: np.ndarray, low: np.ndarray, high: np.ndarray
) -> list[tuple[np.ndarray, bool]]:
    """The roots near the cells that both nullclines cross, and along the edges, with their stability."""
    corners = np.stack([rates[:-1, :-1], rates[1:, :-1], rates[:-1, 1:], rates[1:, 1:]])
    crossed = (np.fmin.reduce(corners) <= 0) & (np.fmax.reduce(corners) >= 0)
    crossed[:, 0, 0] = crossed[0, :, 1] = True
    starts = points[:-1, :-1][crossed.all(axis=-1)]
    width, speed = high - low, np.nanmax(np.abs(rates), axis=(0, 1)) + 1e-300
    both = jax.jit(lambda x: (flow(low + width * x) / speed, jax.jacfwd(flow)(low + width * x)))

    def residual(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, jacobian = map(np.asarray, both(jnp.asarray(x)))
        return value, jacobian * width[None] / speed[:, None]

    found: dict[tuple, tuple[np.ndarray, bool]] = {}
    for start in starts[:: 1 + len(starts) // _MOST_STARTS]:
        x = root(residual, (start - low) / width, jac=True, tol=_STEP_TOLERANCE).x
        value, jacobian = map(np.asarray, both(jnp.asarray(x)))
        if np.abs(value).max() < _AT_REST and (np.abs(x - 0.5) < 0.5 + _BY_EDGE).all():
            # Just inside the plane, a species that dies out slower than any exponential counts as stable.
            singular = abs(np.linalg.det(jacobian)) < _ROUNDING * np.abs(jacobian).max() ** 2
            if singular or np.isnan(jacobian).any():
                jacobian = np.asarray(both(jnp.asarray(x + _BY_EDGE))[1])
            stable = np.trace(jacobian) < -_NEUTRAL * np.abs(jacobian).max() and np.linalg.det(jacobian) > 0
            found[tuple(np.round(x, _DECIMALS) + 0.0)] = (low + width * x, bool(stable))
    return list(found.values())
