"""Where the published data files are. They are not ours to ship, so their tests skip without them."""

from pathlib import Path

import pytest

_CANDIDATES = [folder / "shared" / "data" for folder in Path(__file__).resolve().parents[2:]]
DATA = next((folder for folder in _CANDIDATES if folder.is_dir()), _CANDIDATES[0])
needs_data = pytest.mark.skipif(
    not DATA.is_dir(), reason="no folder shared/data beside or above the checkout"
)
