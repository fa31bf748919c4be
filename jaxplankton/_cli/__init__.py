"""The command line. A command imports tables and figures only when it runs, so that `--help` is quick."""

import gc
import os
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from .._version import __version__
from .diagram import diagram
from .errors import report, show_warning
from .fit import fit
from .margin import margin
from .models import models
from .reproduce import reproduce
from .scan import scan
from .sensitivity import sensitivity
from .simulate import simulate

app = typer.Typer(
    help="Plankton dynamics. MODEL is a built-in name (see `jaxplankton models`) or file.py:Class.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(models)
app.command()(simulate)
app.command()(diagram)
app.command()(scan)
app.command()(sensitivity)
app.command()(margin)
app.command()(fit)
app.command()(reproduce)

# Python looks for garbage after so many new objects. Tracing makes millions, and nearly all live on.
_BETWEEN_COLLECTIONS = 200_000


@app.callback(invoke_without_command=True)
def _before_any_command(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the release and exit.")] = False,
) -> None:
    if version:
        print(f"jaxplankton {__version__}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())
    else:
        os.environ.setdefault("MPLBACKEND", "Agg")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 1 if a computation failed, 2 for bad input and 130 if interrupted."""
    if arguments is None:  # The process is then the command's own.
        gc.freeze()
        gc.set_threshold(_BETWEEN_COLLECTIONS)
    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        try:
            return app(arguments, prog_name="jaxplankton", standalone_mode=False) or 0
        except Exception as error:
            return report(error)
