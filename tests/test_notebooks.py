"""The notebooks run, and are stored without their outputs."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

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
}


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_checked_and_stored_without_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert path.stem in CHECKS and not any(cell.get("outputs") for cell in notebook.cells)


@pytest.mark.slow
@pytest.mark.parametrize("name", CHECKS)
def test_a_notebook_runs_and_draws(name, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CHECKS[name]))
    NotebookClient(notebook, timeout=1200, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]
