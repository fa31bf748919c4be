"""`jaxplankton reproduce`. Expected values are closed forms, or were computed with SciPy."""

import ast
from pathlib import Path

import pandas as pd
import pytest

from jaxplankton import papers
from jaxplankton._cli import main
from jaxplankton.papers import PAPERS, Figure, Paper
from jaxplankton.papers.claims import number
from jaxplankton.plot import style


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written():
    return {path.name for path in Path("out").iterdir()}


def test_every_numerical_figure_is_offered(capsys):
    expected = {
        "edwards-brindley-1999": (2, 8, []),
        "edwards-bees-2001": (2, 5, ["table-2"]),
        "edwards-yool-2000": (1, 12, ["table-2"]),
        "hadley-forbes-2009": (2, 8, []),
        "sharada-yajnik-1999": (1, 6, []),
    }
    assert {name: list(paper.parts) for name, paper in PAPERS.items()} == {
        name: [f"figure-{n}" for n in range(first, last + 1)] + tables
        for name, (first, last, tables) in expected.items()
    }
    main(["reproduce", "--help"])
    helped = "".join(capsys.readouterr().out.split())
    assert all(name in helped for name in PAPERS)


def test_the_papers_use_nothing_private():
    for path in Path(papers.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom | ast.Import):
                names = [getattr(node, "module", None) or "", *(alias.name for alias in node.names)]
                assert not any(part.startswith("_") for name in names for part in name.split(".")), path


@pytest.mark.parametrize(
    "arguments, message",
    [
        ("hadley-forbes", "did you mean 'hadley-forbes-2009'?"),
        ("hadley-forbes-2009 --figure 1", "choose from 2, 3, 4"),
        ("all --figure 2", "needs one paper"),
    ],
)
def test_bad_input_gets_one_line(arguments, message, capsys):
    assert main(["reproduce", *arguments.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not Path("out").exists()


def test_a_failed_figure_does_not_stop_the_others(monkeypatch, capsys):
    paper = Paper("made-up", "Made up")

    @paper.part("figure-1", "Broken")
    def broken():
        yield number("before the fault", "1", 1.0)
        raise RuntimeError("no cycle")

    @paper.part("figure-2", "Whole")
    def whole():
        yield Figure(style.axes(), {"a": {"x": [1, 2]}})
        yield number("pi", "3.2", 3.14159, why="the paper is wrong")

    monkeypatch.setattr(papers, "PAPERS", {paper.name: paper})
    assert main(["reproduce", "all"]) == 1
    out, err = capsys.readouterr()
    assert "figure-1 failed: RuntimeError: no cycle" in err and "[2/2]" in err
    assert "3.14159" in out and "[2] the paper is wrong" in out
    assert written() == {"made-up-figure-2.png", "made-up-figure-2.csv", "made-up-claims.csv"}
    assert list(pd.read_csv("out/made-up-claims.csv").agrees) == [True, False, False]
    assert main(["reproduce", "made-up", "--figure", "2"]) == 0
    assert len(pd.read_csv("out/made-up-claims.csv")) == 3


def test_one_figure_is_written_with_its_numbers():
    assert main(["reproduce", "edwards-yool-2000", "--figure", "5"]) == 0
    assert written() == {f"edwards-yool-2000-figure-5{end}" for end in (".png", ".csv", "-claims.csv")}
    runs = pd.read_csv("out/edwards-yool-2000-figure-5.csv")
    assert runs[runs.source == "unforced"].p.iloc[-1] == pytest.approx(6.25887636, abs=1e-7)
    claims = pd.read_csv("out/edwards-yool-2000-figure-5-claims.csv")
    assert list(claims.computed) == pytest.approx([1.12006275, 6.25887636, 3.30115415, 0.24637163], abs=1e-4)
    assert list(claims.agrees) == [True, True, True, False]
