"""Figures. Each function draws on `ax`, or on a new figure, and returns the axes."""

from .diagram import diagram
from .ensemble import ensemble
from .fit import fit, profiles
from .inference import closure, posterior, predictive
from .maps import basins, regime_map
from .orbits import multipliers, orbit_diagram, phase_portrait, poincare, return_map
from .plane import phase_plane
from .ranking import margin, sensitivities
from .series import time_series
from .style import save

__all__ = [
    "basins",
    "closure",
    "diagram",
    "ensemble",
    "fit",
    "margin",
    "multipliers",
    "orbit_diagram",
    "phase_plane",
    "phase_portrait",
    "poincare",
    "posterior",
    "predictive",
    "profiles",
    "regime_map",
    "return_map",
    "save",
    "sensitivities",
    "time_series",
]
