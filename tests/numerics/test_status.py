import pickle
from pathlib import Path

import jaxplankton as jp


def test_each_status_has_its_own_message_and_a_row_in_the_docs():
    page = (Path(__file__).parents[2] / "docs" / "statuses.md").read_text(encoding="utf-8")
    assert len({status.message for status in jp.Status}) == len(jp.Status)
    assert [s.name for s in jp.Status if f"| {s.value} | `{s.name}` |" not in page] == []


def test_an_error_survives_the_trip_from_a_worker():
    error = pickle.loads(pickle.dumps(jp.SolveError(jp.Status.no_cycle, "jp.cycle")))
    assert error.status == jp.Status.no_cycle
    assert str(error).startswith("jp.cycle failed (no_cycle).")
