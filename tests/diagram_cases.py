"""Diagrams that several tests read, and ways to read them."""

import functools
import warnings

import numpy as np

import jaxplankton as jp
from jaxplankton import closures, models

LINEAR = models.NPZ()
QUADRATIC = models.NPZ(closure=closures.Quadratic(d=1.0))
OF_EQUILIBRIA = ["hopf", "fold", "branch_point"]


def complete(model, ranges, **options):
    """A diagram in which nothing was given up."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the diagram may be incomplete")
        warnings.filterwarnings("ignore", "the diagram passes a limit")
        return jp.diagram(model, ranges, **options)


@functools.cache
def in_q():
    return complete(LINEAR, {"q": (0.015, 0.15)})


def assert_points(diagram, tolerance, **expected):
    """The diagram has these points, by kind, and no others."""
    assert sorted(set(diagram.points.kind)) == sorted(expected), diagram
    for kind, places in expected.items():
        places = np.array(sorted(places)).reshape(len(places), -1)
        found = diagram.points[diagram.points.kind == kind][list(diagram.ranges)]
        found = np.array(sorted(found.to_numpy().round(11).tolist()))
        np.testing.assert_allclose(found, places, rtol=0, atol=tolerance, err_msg=kind)


def has_point(diagram, kind, place, tolerance):
    found = diagram.points[diagram.points.kind == kind][list(diagram.ranges)].to_numpy()
    return bool(np.any(np.all(np.abs(found - place) < tolerance, axis=1)))


def of_kind(diagram, kind):
    return [branch for branch in diagram.branches if branch.attrs["kind"] == kind]


def crossings(branch, name, level, column):
    """A column's values wherever a branch passes a level of another."""
    x, y = branch[name].to_numpy() - level, branch[column].to_numpy()
    steps = np.flatnonzero((x[:-1] > 0) != (x[1:] > 0))
    return sorted(y[i] + (y[i + 1] - y[i]) * x[i] / (x[i] - x[i + 1]) for i in steps)


def gap(diagram, branches, place):
    """How far a place is from the nearest of some curves, as a share of the box."""
    low, high = np.array(list(diagram.ranges.values())).T
    best = np.inf
    for branch in branches:
        path = (np.stack([branch[name] for name in diagram.ranges], axis=1) - place) / (high - low)
        chords = np.diff(path, axis=0)
        shares = np.clip(-(path[:-1] * chords).sum(axis=1) / ((chords**2).sum(axis=1) + 1e-300), 0, 1)
        best = min(best, np.linalg.norm(path[:-1] + shares[:, None] * chords, axis=1).min())
    return best
