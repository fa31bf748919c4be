"""Why a solve failed, and what to try."""

from enum import IntEnum
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array


class Status(IntEnum):
    """The outcome of a solve. Stored files hold these numbers, so they never change."""

    ok = 0
    invalid_parameter = 1
    invalid_start = 2
    not_finite = 3
    negative = 4
    stalled = 5
    step_limit = 6
    not_converged = 7
    no_equilibrium = 8
    degenerate = 9
    no_bifurcation = 10
    no_cycle = 11
    undecided = 12
    not_periodic = 13
    invalid_times = 14
    no_crossing = 15
    underflow = 16
    stiff = 17
    not_conserved = 18
    no_community = 19

    @property
    def message(self) -> str:
        """What went wrong, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.ok: "The solve succeeded.",
    Status.invalid_parameter: (
        "A parameter is NaN or infinite, or the period of an event or switch is not positive. Check the "
        "values passed to the model."
    ),
    Status.invalid_start: (
        "The start or guess is NaN, infinite or negative. Check it, or set nonnegative = False on a model "
        "whose states may be negative."
    ),
    Status.not_finite: (
        "The rates at the start, or the state after an event's jump, are NaN or infinite. Look in `rates` "
        "and `events` for 0/0 or the root or logarithm of a negative number, or start elsewhere."
    ),
    Status.negative: (
        "The rates or an event's jump make a state negative. Make each loss vanish with its state and let no "
        "jump remove more than there is, or set nonnegative = False on the model."
    ),
    Status.stalled: (
        "The time step shrank to nothing: the solution blows up, or the rates stop being finite. Simulate a "
        "shorter time to see where. If the model is only very stiff, set stiff = True on it."
    ),
    Status.step_limit: (
        "The run used all its steps. If the model is stiff, set stiff = True on it, which picks the stiff "
        "solver under jit, vmap and grad too. Otherwise raise max_steps."
    ),
    Status.not_converged: (
        "Newton's method did not converge from the guess. Give a closer one, such as a row of a diagram's "
        "points, or none."
    ),
    Status.no_equilibrium: (
        "No equilibrium with every species present was found. jp.equilibria lists those with extinct "
        "species; if you know of one, pass it as guess."
    ),
    Status.degenerate: (
        "The solution is not isolated: it is one of a continuous family, as round a Lotka-Volterra centre or "
        "where a total is conserved only at these parameter values. Change a parameter slightly, remove the "
        "term that is zero, or use jp.simulate."
    ),
    Status.no_bifurcation: (
        "No bifurcation of this kind was met on either side of the parameter's present value. Draw "
        "jp.diagram, and pass a row of its points as guess."
    ),
    Status.no_cycle: (
        "The run settles on an equilibrium, not a cycle. Start elsewhere with guess=, or see where cycles "
        "exist with jp.diagram."
    ),
    Status.undecided: (
        "The run had not settled when its budget ended: it is close to a bifurcation, or not periodic. Raise "
        "max_steps; jp.attractor also recognises chaos and tori. If the model is stiff, set stiff = True."
    ),
    Status.not_periodic: (
        "The rates or events do not repeat after forcing_period, which by default is the longest of the "
        "model's periods. Make the periods fit together, or set forcing_period to a common multiple of them."
    ),
    Status.invalid_times: "The times are not finite and increasing. Sort them, and drop missing ones.",
    Status.underflow: (
        "A species fell below 1e-290, where it becomes 0, although it would have recovered. Give it a small "
        "inflow, or write the model in logarithms with nonnegative = False."
    ),
    Status.no_crossing: (
        "The run stopped crossing the section, or went too long without a maximum. See where it goes with "
        "jp.attractor and move the section, or raise max_steps. If the model is stiff, set stiff = True."
    ),
    Status.stiff: (
        "The model is stiff: a fast process keeps the explicit method to tiny steps. Set stiff = True on the "
        "model, as with model.replace(stiff=True)."
    ),
    Status.not_conserved: (
        "A total that seemed to be conserved is not, at these parameter values or at this size of start: "
        "some loss or gain acts only past a threshold. Set totals = 0 on the model."
    ),
    Status.no_community: (
        "No steady state that resists every absent species was found: some state may grow without limit. See "
        "where the run goes with jp.simulate, or list the equilibria with jp.equilibria."
    ),
}


class SolveError(RuntimeError):
    """A solver that was called directly failed. `status` says why."""

    def __init__(self, status: Status, solver: str = "The solve") -> None:
        super().__init__(status, solver)
        self.status = status

    def __str__(self) -> str:
        return f"{self.args[1]} failed ({self.status.name}). {self.status.message}"


def fails(condition: Any, status: Status) -> Array:
    """`status` where the condition holds, and ok elsewhere."""
    return jnp.where(condition, jnp.int32(status), jnp.int32(Status.ok))


def first_failure(*statuses: object) -> Array:
    """The first of the statuses that is not ok."""
    result = jnp.int32(Status.ok)
    for status in reversed(statuses):
        result = jnp.where(status != Status.ok, jnp.int32(status), result)
    return result
