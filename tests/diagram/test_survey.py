"""A little of the survey in benchmarks/, which checks random webs against closed forms and themselves."""

import pytest

from benchmarks import diagram_survey, webs


@pytest.mark.slow
def test_no_point_is_missed_or_invented():
    tally = diagram_survey.Tally()
    for seed in range(2):
        diagram_survey.survey_one(webs.Defended, seed, tally)
    assert tally.points and (tally.missed, tally.invented, tally.given_up, tally.warned) == ([], [], 0, 0)
