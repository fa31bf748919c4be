"""Remembering what was found out about a model, for as long as it computes the same."""

import functools
from collections.abc import Callable
from typing import TypeVar

from .digest import Outline, digest_of, is_digesting, unchanged
from .recent import Recent

Model = TypeVar("Model")
Found = TypeVar("Found")
_KEPT_FINDINGS = 256


def finding(find: Callable[[Model], Found]) -> Callable[[Model], Found]:
    """Run `find`, which must not read a model's values, once for each thing that a model computes."""
    kept: Recent[Found] = Recent(_KEPT_FINDINGS)

    @functools.wraps(find)
    def look_up(model: Model) -> Found:
        if is_digesting():
            return find(model)
        with unchanged():
            outline = Outline.of(model)
            try:
                digest = digest_of(outline)
            except Exception:
                digest = None  # The model cannot be traced, and `find` may be the check that says why.
            if digest is None or digest.traced:
                return find(model)
            return kept.get((outline, digest), lambda: find(model))

    return look_up
