"""The notebooks run, and are stored with their outputs. `python tests/test_notebooks.py` renews those."""

import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from shared_data import DATA

FOLDER = Path(__file__).parents[1] / "notebooks"
# Run after each notebook's last cell: what its text says of the results.
CHECKS = {
    "1-tour": """
assert list(diagram.points.kind) == ["hopf", "hopf", "branch_point"]
assert set(regimes.kind.values.flat) == {jp.Kind.equilibrium, jp.Kind.cycle}
""",
    "2-closure": """
assert abs(slope + 0.3274558191) < 1e-8 and abs(period.derivative["m"] + 54.8334836) < 1e-3
assert abs(onset.attrs["result"] - 0.0840966254) < 1e-9 and onset.derivative["m"] > 0
linear, quadratic = (count["unstable"] / count["coexist"] for count in counts.values())
assert 0 < quadratic < linear
""",
    "3-own-model": """
assert list(diagram.points.kind) == ["branch_point", "branch_point", "hopf"]
assert year.period == 365 and year.stable and np.allclose(year.ys.sum(axis=1), 1)
""",
    "4-fitting": """
assert ranking.index[0] == "power"
assert all(fit.parameters.lower[n] < true < fit.parameters.upper[n] for n, true in [("d", 0.35), ("m", 1.4)])
""",
    "5-chaos": """
assert np.allclose(doublings.q[:3], [0.141081729, 0.14183764, 0.141899791], rtol=0, atol=1e-8)
assert [line.get_label() for line in ax.lines] == ["chaotic", "cycle"]
""",
    "6-probability-of-cycles": """
assert draws.m.quantile(0.025) < 1 < draws.m.quantile(0.975) < 2 and margin.distance < 2
cycling = enriched.shares.stable_cycle
assert cycling[0] == 0 < cycling[-1] < 1 and reshaped.shares.stable_cycle[-1] == 0
""",
}
MOST_BYTES = 500_000


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def draws_and_does_not_warn(notebook):
    outputs = outputs_of(notebook)
    warns = any("Warning" in output.get("text", "") for output in outputs)
    return any("image/png" in output.get("data", ()) for output in outputs) and not warns


def executed(name, folder):
    """The notebook after a run in a folder, whose results have passed their check."""
    if name == "6-probability-of-cycles":
        if not (DATA / "veilleux.txt").is_file():
            pytest.skip("the published counts are not here")
        shutil.copy(DATA / "veilleux.txt", folder)
    notebook = nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CHECKS[name]))
    NotebookClient(
        notebook, timeout=1200, record_timing=False, resources={"metadata": {"path": folder}}
    ).execute()
    notebook.cells.pop()
    return notebook


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_checked_and_stored_with_small_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert path.stem in CHECKS and draws_and_does_not_warn(notebook) and path.stat().st_size < MOST_BYTES


@pytest.mark.slow
@pytest.mark.parametrize("name", CHECKS)
def test_a_notebook_runs_and_draws(name, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    assert draws_and_does_not_warn(executed(name, tmp_path))


if __name__ == "__main__":
    for name in sys.argv[1:] or CHECKS:
        with tempfile.TemporaryDirectory() as folder:
            notebook = executed(name, folder)
        for cell in (cell for cell in notebook.cells if "outputs" in cell):
            # Progress says nothing to a reader.
            cell.outputs = [
                out for out in cell.outputs if out.get("name") != "stderr" or "Warning" in out.text
            ]
        nbformat.write(notebook, FOLDER / f"{name}.ipynb")
