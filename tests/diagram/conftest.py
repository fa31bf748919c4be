import pytest


@pytest.fixture(autouse=True, scope="module")
def _brief(unoptimised):
    pass
