"""The faces of the non-negative region: the sets of states that may be extinct together."""

import itertools

import numpy as np


def candidate_faces(n: int, most: int) -> np.ndarray:
    """Masks of extinct states: every one if there are at most `most`, else those with few extinct or few alive."""
    masks: list[np.ndarray] = []
    for size in range(n // 2 + 1):
        for chosen in itertools.combinations(range(n), size):
            if len(masks) >= most:
                return np.array(masks[:most])
            mask = np.isin(np.arange(n), chosen)
            masks += [mask] if 2 * size == n else [mask, ~mask]
    return np.array(masks)
