import pytest


@pytest.fixture(autouse=True, scope="module")
def _brief(brief):
    pass
