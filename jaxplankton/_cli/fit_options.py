"""Reading the options of `jaxplankton fit`."""

import contextlib
import re
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, TypeVar

import diffrax
import numpy as np

from .._model.model import Model
from .._model.names import suggestion
from ..closures import Spline
from .options import read_number, read_pairs

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

Value = TypeVar("Value")
Reader = Callable[[str, str, str], Value]

# The keywords that messages from the Python functions may suggest, and the options that stand for them.
_ALIKE = (
    "time series variable value weight replicates missing decimal date_format origin sheet header skip "
    "separator encoding free residuals weights detection_limit fixed_y0 level starts seed max_steps separate "
    "regime noise autocorrelation smoothness segments time_limit solver"
)
_FLAGS = {name: f"--{name.replace('_', '-')}" for name in _ALIKE.split()} | {
    "columns": "--column STATE=COLUMN",
    "conditions": "--condition",
    "scales": "--scale",
    "closures": "--compare",
    "dayfirst": "--dayfirst or --monthfirst",
    "draws": "--posterior",
    "priors": "--prior",
}
_SOLVERS = ("Bosh3", "Dopri5", "Dopri8", "Tsit5", "Kvaerno3", "Kvaerno4", "Kvaerno5")
_PRIORS = (
    "Normal",
    "LogNormal",
    "Uniform",
    "LogUniform",
    "HalfNormal",
    "Exponential",
    "Gamma",
    "Beta",
    "Cauchy",
)


def split(texts: Sequence[str] | None) -> list[str]:
    """Items given one an option, or with commas between them. A comma in `a[0,1]` parts nothing."""
    return [item.strip() for text in texts or () for item in re.split(r",(?![^\[]*\])", text)]


def number(name: str, text: str, option: str) -> float:
    return read_number(text, f"{option} {name}".rstrip())


def read_names(
    texts: Sequence[str] | None, option: str, example: str, read: Reader[Value]
) -> dict[str, Value | None]:
    """NAME or NAME=TEXT. A bare name gets None."""
    items = split(texts)
    pairs = read_pairs([item for item in items if "=" in item], option, example)
    names = [item.partition("=")[0].strip() for item in items]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"{option} names {twice[0]} twice")
    return {name: read(name, pairs[name], option) if name in pairs else None for name in names}


def one_or_each(texts: Sequence[str] | None, option: str, example: str) -> float | dict[str, float] | None:
    """One number for all variables, or NAME=NUMBER for each."""
    if texts and len(texts) == 1 and "=" not in texts[0]:
        return number("", texts[0], option)
    return {
        name: number(name, text, option) for name, text in read_pairs(texts, option, example).items()
    } or None


def read_lists(texts: Sequence[str] | None, option: str, example: str) -> dict[str, list[str]]:
    """NAME=TEXT, where a name may come several times."""
    lists: dict[str, list[str]] = {}
    for text in texts or ():
        ((name, value),) = read_pairs([text], option, example).items()
        lists.setdefault(name, []).append(value)
    return lists


def read_conditions(texts: Sequence[str] | None) -> dict[str, dict[str, float]]:
    """`--condition low:N0=0.4`, or with several after one label: `high:N0=1,y0.P=0.1`."""
    pairs: dict[str, list[str]] = {}
    for text in texts or ():
        label, _, settings = text.rpartition(":")
        if not label or not all("=" in item for item in split([settings])):
            raise ValueError(f"cannot read --condition {text!r}; write it like --condition low:N0=0.4")
        pairs.setdefault(label.strip(), []).extend(split([settings]))
    return {
        label: {
            k: number(k, v, "--condition") for k, v in read_pairs(items, "--condition", "low:N0=0.4").items()
        }
        for label, items in pairs.items()
    }


def read_priors(texts: Sequence[str] | None) -> dict[str, "Distribution"]:
    """`--prior m=normal:1.5:0.3`: the name of a NumPyro distribution, and its arguments."""
    from .._fit.result import require_numpyro

    try:
        require_numpyro()
    except ImportError as error:
        raise ValueError(str(error)) from None
    from numpyro import distributions

    kinds, priors = {kind.lower(): kind for kind in _PRIORS}, {}
    for name, text in read_pairs(texts, "--prior", "m=normal:1.5:0.3").items():
        kind, *parts = text.split(":")
        if kind.lower() not in kinds:
            raise ValueError(f"--prior {name} names no distribution {kind!r}; {suggestion(kind, kinds)}")
        numbers = [number(name, part, "--prior") for part in parts]
        try:
            priors[name] = getattr(distributions, kinds[kind.lower()])(*numbers, validate_args=True)
        except (TypeError, ValueError):
            raise ValueError(
                f"--prior {name}={text} has the wrong numbers for a {kind} distribution"
            ) from None
    return priors


def read_solver(name: str) -> diffrax.AbstractSolver:
    solvers = {each.lower(): each for each in _SOLVERS}
    if name.lower() not in solvers:
        raise ValueError(f"--solver names no solver {name!r}; {suggestion(name, _SOLVERS)}")
    return getattr(diffrax, solvers[name.lower()])()


def read_spline(model: Model, knots: str) -> Spline:
    """A spline through the model's present closure, at `--knots 0.02,0.05,0.1`."""
    if not callable(present := getattr(model, "closure", None)):
        raise ValueError(f"--knots needs a model with a field `closure`, and {type(model).__name__} has none")
    Z = np.array([read_number(part, "--knots") for part in knots.split(",")])
    with np.errstate(all="ignore"):
        return Spline(Z, np.array([present(each) for each in Z]) / Z)


@contextlib.contextmanager
def naming_flags() -> Iterator[None]:
    """Add to an error that suggests a keyword the option that stands for it."""
    try:
        yield
    except ValueError as error:
        flags = [
            _FLAGS[name] for name in dict.fromkeys(re.findall(r"\b(\w+)=", str(error))) if name in _FLAGS
        ]
        if not flags:
            raise
        raise ValueError(f"{error} (here: {', '.join(flags)})") from None
