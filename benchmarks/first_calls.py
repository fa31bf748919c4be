"""Each solver's first call: in a new process with an empty cache, and in a later one."""

import json
import sys
import tempfile
from collections.abc import Callable, Iterator

import jax
import numpy as np

import jaxplankton as jp

from .harness import Row, Timing, agree, once, own_cache, python_output
from .hopf_points import GUESS


def _npz(q: float = 0.11) -> jp.Model:
    return jp.models.NPZ().replace(q=q)


def _with_chaos() -> jp.Model:
    return jp.models.NPZ(N0=1, closure=jp.closures.Linear(q=0.141))


def _forced_mean(model: jp.Model) -> jax.Array:
    return jp.cycle(model).mean[1]


CALLS: dict[str, Callable[[], object]] = {
    "simulate": lambda: jp.simulate(_npz(), [0.0, 100.0]).ys[-1],
    "equilibrium": lambda: jp.equilibrium(_npz()).y,
    "hopf": lambda: jp.hopf(_npz(0.075), "q").value,
    "hopf, from a guess": lambda: jp.hopf(_npz(0.075), "q", GUESS).value,
    "branch_point": lambda: jp.branch_point(_npz(0.14), "q").value,
    "cycle": lambda: jp.cycle(_npz()).period,
    "period_doubling": lambda: jp.period_doubling(_with_chaos(), "q").value,
    "attractor": lambda: jp.attractor(_npz()).period,
    "lyapunov": lambda: jp.lyapunov(_npz(0.075)).exponents,
    "maxima": lambda: jp.maxima(_npz(), "P").ys[-1],
    "gradient of a run": lambda: jax.grad(lambda q: jp.simulate(_npz(q), [0.0, 100.0]).ys[-1, 1])(0.11),
    "gradient of a period": lambda: jax.grad(lambda q: jp.cycle(_npz(q)).period)(0.11),
    "Hessian of a period": lambda: jax.hessian(lambda q: jp.cycle(_npz(q)).period)(0.11),
    "gradient of a forced cycle": lambda: list(
        jax.grad(_forced_mean)(jp.models.SteeleHenderson.seasonal()).parameters.values()
    ),
}


def _in_new_process(names: list[str], environment: dict[str, str]) -> list[dict]:
    return json.loads(python_output(["-m", __name__, *names], environment))


def rows(small: bool) -> Iterator[Row]:
    names = list(CALLS)[: 1 if small else None]
    with tempfile.TemporaryDirectory() as folder:
        environment = own_cache(folder)
        for name in names:
            [cold], [later] = (_in_new_process([name], environment) for _ in range(2))
            agree(name, later["answer"], cold["answer"], 0)
            timing = Timing(cold["warm"], cold["warm"], compile=cold["first"] - cold["warm"])
            yield Row(f"first call: {name}", timing, note=f"in a later process, {later['first']:.2g} s")


def _timed(name: str) -> dict[str, object]:
    first, *warm = (once(lambda: np.asarray(CALLS[name]())) for _ in range(3))
    return {"first": first.seconds, "warm": min(t.seconds for t in warm), "answer": first.result.tolist()}


if __name__ == "__main__":
    print(json.dumps([_timed(name) for name in sys.argv[1:]]))
