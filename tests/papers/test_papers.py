"""The papers' claims against independent values. The slowest figures are left out."""

import matplotlib.pyplot as plt
import pytest

from jaxplankton.papers import PAPERS, Claim

# For each paper: the parts to make, and the claims that disagree, with their true values.
CASES = {
    "sharada-yajnik-1999": ("1 2 3 4 5 6", {"Z* at C": 0.303688542, "dT/d omega2": -0.327455819}),
    "hadley-forbes-2009": (
        "2 3 4 5 6 7 8",
        {
            "greatest N0 on the curve": 10.8652872,
            "the upper branch is all subcritical": "no",
            "beta at the lower Hopf point": 0.338308295,
            "period at the lower Hopf point": 7.29291654,
            "beta at the upper Hopf point": 0.36817529,
            "period at the upper Hopf point": 7.08273466,
            "beta at the fold of cycles": 0.369560439,
            "period at the fold of cycles": 7.19866423,
            "cycles at beta = 0.368": "1",
            "multipliers outside the unit circle": "real",
        },
    ),
    "edwards-brindley-1999": (
        "2 3 4 7",
        {"period at q = 0.11, roughly": 33.829396, "subcritical Hopf points in": "none"},
    ),
    "edwards-bees-2001": ("2 3 table-2", {}),
    "edwards-yool-2000": ("1 2 3 4 8", {}),
}


@pytest.mark.slow
@pytest.mark.usefixtures("brief")
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", CASES)
def test_a_paper_disagrees_only_where_it_is_known_to_be_wrong(name):
    parts, wrong = CASES[name]
    claims = []
    for part in parts.split():
        products = PAPERS[name].make(f"figure-{part}" if part.isdigit() else part)
        claims += [product for product in products if isinstance(product, Claim)]
        plt.close("all")
    assert any(claim.agrees for claim in claims)
    true = {claim: v if isinstance(v, str) else pytest.approx(v, rel=1e-6) for claim, v in wrong.items()}
    assert {claim.claim: claim.computed for claim in claims if not claim.agrees} == true
    assert all(claim.agrees or claim.note.startswith("the paper is wrong") for claim in claims)
