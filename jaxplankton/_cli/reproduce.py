"""`jaxplankton reproduce`."""

import os
import time
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._model.names import suggestion
from .errors import FAILED, note
from .options import OUT, Out
from .output import Files, print_rows, print_table, say

if TYPE_CHECKING:
    from ..papers import Claim, Paper


def reproduce(
    name: Annotated[
        str,
        typer.Argument(
            metavar="PAPER",
            help="edwards-brindley-1999, edwards-bees-2001, edwards-yool-2000, hadley-forbes-2009, "
            "sharada-yajnik-1999 or all.",
        ),
    ],
    figure: Annotated[
        str | None,
        typer.Option("--figure", metavar="N", help="Make only this figure, or a table such as table-2."),
    ] = None,
    out: Out = OUT,
) -> None:
    """Compute a paper's figures and tables, and check its claims."""
    from ..papers import PAPERS

    if name != "all" and name not in PAPERS:
        raise ValueError(f"no paper {name!r}; {suggestion(name, [*PAPERS, 'all'])}")
    if name == "all" and figure is not None:
        raise ValueError("--figure needs one paper, not all")
    began, failed = time.monotonic(), []
    for paper in PAPERS.values() if name == "all" else [PAPERS[name]]:
        parts = list(paper.parts) if figure is None else [_read_part(paper, figure)]
        files, claims = Files(out, paper.name), []
        for count, part in enumerate(parts, 1):
            note(f"[{count}/{len(parts)}] {paper.name} {part}: {paper.parts[part][0]}")
            if not _make(paper, part, files, claims):
                failed.append(f"{paper.name} {part}")
        _report(paper, claims, files, "-claims.csv" if figure is None else f"-{parts[0]}-claims.csv")
    say(f"took {time.monotonic() - began:.0f} s")
    if failed:
        note(f"error: could not finish {', '.join(failed)}")
        raise typer.Exit(FAILED)


def _read_part(paper: "Paper", text: str) -> str:
    known = {part.removeprefix("figure-"): part for part in paper.parts}
    if text not in known:
        raise ValueError(f"{paper.name} has no figure {text!r} to compute; choose from {', '.join(known)}")
    return known[text]


def _make(paper: "Paper", part: str, files: Files, claims: list[tuple[str, "Claim"]]) -> bool:
    """Write a part's files and add its claims. Say whether it got to the end."""
    from ..papers import Claim, Figure

    try:
        for product in paper.make(part):
            if isinstance(product, Claim):
                claims.append((part, product))
            elif isinstance(product, Figure):
                files.figure(product.axes, f"-{part}.png")
                files.table(product.table(), f"-{part}.csv")
            else:
                print_table(product, f"{paper.citation}, {part}. {paper.parts[part][0]}", digits=6)
                files.table(product, f"-{part}.csv")
    except Exception as error:
        if os.environ.get("JAXPLANKTON_TRACEBACK"):
            raise
        failure = f"{type(error).__name__}: {error}"
        note(f"error: {paper.name} {part} failed: {failure}")
        claims.append((part, Claim("(not finished)", "", "", False, "", f"failed: {failure}")))
        return False
    return True


def _report(paper: "Paper", claims: list[tuple[str, "Claim"]], files: Files, ending: str) -> None:
    import pandas as pd

    if not claims:
        return
    notes = list(dict.fromkeys(claim.note for _, claim in claims if claim.note))
    rows: list[tuple[Any, ...]] = []
    for part, claim in claims:
        verdict = "yes" if claim.agrees else f"no [{notes.index(claim.note) + 1}]"
        loose = f" ({claim.criterion})" if claim.agrees and claim.criterion.startswith("within") else ""
        rows.append((part.removeprefix("figure-"), *claim[:3], verdict + loose))
    print_rows(("figure", "claim", "printed", "computed", "agrees"), rows, f"\n{paper.citation}", digits=7)
    for i, text in enumerate(notes, 1):
        say(f"[{i}] {text}")
    files.table(pd.DataFrame([{"part": part, **claim._asdict()} for part, claim in claims]), ending)
