"""The analyses and faster paths that a step can do without, and how a message names each."""

import enum


class Shortcut(enum.Enum):
    LABELS = "sums over labels"
    FIELDS = "the moves of fields"
    MAPS = "the transport maps"
    SERIES = "the particle filters"
    STRATEGIES = "the optional strategies"
    GRADIENT = "gradients"
    SEARCHES = "the searches for modes, trapped values and controls"
    FUSED = "the fused loops"
    ANALYSIS = "looking inside the log densities"
    ATOMS = "the check for point masses"
