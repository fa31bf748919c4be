"""A model's own sizes, speed and integrator. Tolerances are relative, so no result depends on units."""

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._numerics.linalg import generic
from .._numerics.tracing import is_traced
from .._stepping.breaks import Break
from .._stepping.integrate import Integrator
from .._stepping.methods import check_solver
from .._stepping.rodas import Rodas5P
from .._stepping.stiffness import Costs, Detector
from .._stepping.tsit5 import LoopedTsit5
from .component import changed
from .events import breaks_in, kinks_of
from .family import Member, as_model
from .members import member
from .model import Model
from .sparsity import jacobian_band
from .states import flat_start, state_count

# Seeking a band takes a dense Jacobian, which a larger model that may not be stiff should not pay for.
_MOST_PROBED = 4_000
# A finer tolerance is lost in rounding.
_FINEST_RTOL = 1e-15


def start_of(model: Model) -> Float[Array, " n"]:
    return flat_start(model)


def state_scale(model: Model, *states: Array) -> Float[Array, " n"]:
    """Each state's usual size: its largest in `y0` and the given states, or else the other states'."""
    sizes = jnp.abs(jax.lax.stop_gradient(jnp.stack([start_of(model), *states])))
    size = jnp.max(jnp.where(jnp.isfinite(sizes), sizes, 0.0), axis=0)
    return jnp.where(size > 0, size, jnp.where(jnp.max(size) > 0, jnp.max(size), 1.0))


def typical_state(scale: Float[Array, " n"]) -> Float[Array, " n"]:
    """A state within about a tenth of the usual sizes, but special for no model."""
    return scale * generic(len(scale)) ** (1 / 5)


def rate_scale(model: Model, scale: Float[Array, " n"]) -> Float[Array, ""]:
    """How fast the model moves. The products J_ij J_ji do not depend on the states' units."""
    jacobian = jax.jacfwd(lambda y: jax.lax.stop_gradient(model)(0.0, y))(typical_state(scale))
    rate = jnp.sqrt(jnp.sum(jnp.abs(jacobian * jacobian.T)) / len(scale))
    return jnp.where(jnp.isfinite(rate) & (rate > 0), rate, 1.0)


def check_rtol(rtol: float) -> None:
    if not is_traced(rtol) and not _FINEST_RTOL <= rtol < 1:
        raise ValueError(f"rtol must be between {_FINEST_RTOL:g} and 1, not {rtol}")


def is_stiff(model: Model) -> bool:
    """Whether a model is known to be stiff, so that it is stepped by the stiff method."""
    return model._given_stiff is True or (model._given_stiff is None and member(model, "stiff") is True)


def method_is_open(model: Model) -> bool:
    """Whether it is for us to find out which method suits a model."""
    return model._given_solver is None and model._given_stiff is None and member(model, "stiff") is None


def stiffened(model: Model) -> Model:
    """A copy that is stepped by the stiff method."""
    return changed(model, _given_stiff=True)


def with_solver(model: Model, solver: diffrax.AbstractSolver | None, dt: float | None = None) -> Model:
    """A copy that is stepped by a user's solver, if there is one and it can serve."""
    if solver is None:
        return model
    check_solver(solver, dt)
    return changed(model, _given_solver=solver)


def detector_for(model: Model, horizon: Array | None = None) -> Detector:
    """What notices that a run until `horizon`, or a search with no end, is stiff."""
    n = state_count(model)
    band = jacobian_band(model) if n <= _MOST_PROBED else None
    return Detector.of(Costs.of(n, band and band.width), horizon)


def _breaks(source: Model | Member) -> list[Break]:
    return breaks_in(as_model(source))


def _repeating_breaks(source: Model | Member) -> list[Break]:
    return breaks_in(as_model(source), repeating=True)


def integrator_for(
    model: Model,
    scale: Array,
    rtol: ArrayLike,
    max_steps: ArrayLike,
    *,
    repeating: bool = False,
    detector: Detector | None = None,
) -> Integrator:
    """The integrator that honours a model's method, events and forcings.

    A periodic orbit needs `repeating`: its events have no first turn, so there may be one at time 0.
    """
    default = Rodas5P(band=jacobian_band(model)) if is_stiff(model) else LoopedTsit5()
    return Integrator(
        scale=jnp.abs(scale),
        rtol=jnp.asarray(rtol, float),
        max_steps=jnp.asarray(max_steps),
        nonnegative=model.nonnegative,
        kinks=kinks_of(model),
        find_breaks=(_repeating_breaks if repeating else _breaks) if breaks_in(model) else None,
        solver=default if model._given_solver is None else model._given_solver,
        detector=detector,
    )
