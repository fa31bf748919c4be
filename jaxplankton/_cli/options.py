"""The arguments and options that mean the same in every command."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

ModelName = Annotated[
    str, typer.Argument(metavar="MODEL", help="A built-in model such as npz, or file.py:Class.")
]
ClosureName = Annotated[
    str | None,
    typer.Option("--closure", metavar="NAME", help="linear, quadratic, power, mixed, hyperbolic or sigmoid."),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter, or a state's start. Repeatable."),
]
Freeze = Annotated[
    float | None, typer.Option("--freeze", metavar="TIME", help="Hold a forced model's forcing at this time.")
]
Ranges = Annotated[
    list[str] | None, typer.Option("--vary", metavar="NAME=LOW:HIGH", help="A range to cover. Repeatable.")
]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for the figure and the data.")]
OUT = Path("out")


def read_pairs(texts: Sequence[str] | None, option: str, example: str) -> dict[str, str]:
    """The NAME=TEXT pairs of a repeatable option."""
    pairs: dict[str, str] = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value:
            raise ValueError(f"cannot read {option} {text!r}; write it like {option} {example}")
        if name in pairs:
            raise ValueError(f"{option} names {name} twice")
        pairs[name] = value
    return pairs


def read_number(text: str, where: str) -> float:
    """A finite number. `where` names its place for an error, such as "--set q"."""
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{where} needs a finite number, not {text!r}")
    return number


def read_settings(texts: Sequence[str] | None) -> dict[str, Any]:
    """`--set N0=1`, and `--set y0=0.4,0.1,0.05` for an array."""
    values = {}
    for name, text in read_pairs(texts, "--set", "N0=1").items():
        numbers = [read_number(part, f"--set {name}") for part in text.split(",")]
        values[name] = numbers if len(numbers) > 1 or name == "y0" else numbers[0]
    return values


def read_range(name: str, text: str, option: str = "--vary") -> tuple[float, float]:
    """LOW:HIGH."""
    if text.count(":") != 1:
        raise ValueError(f"cannot read {option} {name}={text}; write {name}=LOW:HIGH")
    low, high = (read_number(part, f"{option} {name}") for part in text.split(":"))
    if not low < high:
        fault = "empty" if low == high else "reversed"
        raise ValueError(f"the range {name}={text} is {fault}; LOW must be less than HIGH")
    return low, high


def read_ranges(texts: Sequence[str] | None, option: str = "--vary") -> dict[str, tuple[float, float]]:
    """`--vary q=0.015:0.15`, at least once."""
    if not texts:
        raise ValueError(f"give a range, such as {option} q=0.015:0.15")
    pairs = read_pairs(texts, option, "q=0.015:0.15")
    return {name: read_range(name, text, option) for name, text in pairs.items()}


def read_grid(texts: Sequence[str] | None) -> dict[str, np.ndarray]:
    """`--vary q=0.015:0.15:200`, at least once. `:log` at the end spaces the values by equal ratios."""
    if not texts:
        raise ValueError("give a range and a number of values, such as --vary q=0.015:0.15:200")
    grid = {}
    for name, text in read_pairs(texts, "--vary", "q=0.015:0.15:200").items():
        span, _, count = text.removesuffix(":log").rpartition(":")
        if span.count(":") != 1:
            raise ValueError(f"cannot read --vary {name}={text}; write {name}=LOW:HIGH:COUNT")
        low, high = read_range(name, span)
        if not (count.isdecimal() and 2 <= int(count) <= 10**8):
            raise ValueError(f"--vary {name} needs a whole number of values from 2 to 1e8, not {count!r}")
        if text.endswith(":log") and low <= 0:
            raise ValueError(f"--vary {name} needs a positive range for :log")
        grid[name] = (np.geomspace if text.endswith(":log") else np.linspace)(low, high, int(count))
    return grid
