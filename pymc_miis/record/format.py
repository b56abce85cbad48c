"""The format of the sample stats: their names and their header.

``docs/format.md`` describes it. A change that an older reader could misread needs a new
`FORMAT_VERSION`, a migration in `parse`, and a saved result under ``tests/data``.
"""

import enum
import json
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_miis.record.traits import Traits

FORMAT_VERSION = 3
DIVERGING = "diverging"  # the one stat that has PyMC's name for it, without our prefix
STAT_PREFIX = r".*miis_[0-9a-f]{8}_"  # a pattern for what the name of any other stat starts with
COMPACT_HEADER = "miis_compact"  # the stat that marks a compact result
GRADIENT_STATS = ("slope", "drift", "pull")
# What the bits of the second entry of "audit" stand for.
FAULTS = (
    "the density has a steep wall",
    "the density jumps",
    "the density ends at an edge",
    "the gradient is not that of the density",
)
# Formats 1 and 2 name only a block's proposal. Any other name there is a user's.
_TRAITS_BY_PROPOSAL = {
    "fitted": ["replaceable"],
    "trajectory": ["replaceable"],
    "random walk": ["local"],
    "counts": ["discrete", "trappable"],
    "enumeration": ["discrete", "enumerated", "trappable"],
    "chain": ["discrete", "enumerated", "drawn_jointly"],
    "selection": ["discrete", "enumerated", "drawn_jointly", "switching"],
}
FIRST_JOINT_MOVES = ("trajectory", "field")  # they keep their numbers in the stat "joint"
CHOICE_COLUMNS = ("outcome", "sweep", "autocorrelation_time", "cost", "divergence_rate", "rating")
LOW_MOVE_RATE = 0.1
_FEWEST_CHANGES, _NEGLIGIBLE_MASS = 40, 1e-4
Shapes = dict[str, list[int]]


class Outcome(enum.IntEnum):
    """What became of a way to sample, in the stat "choice"."""

    NOT_CONSIDERED = 0
    NOT_TRIED = 1
    DROPPED = 2
    CHOSEN = 3


@dataclass
class BlockHeader:
    variables: list[str]
    proposal: str
    n_particles: int
    n_groups: int
    n_colours: int
    store: str  # "particles" or "moments"
    outputs: Shapes  # what the block moves and stores, in the order of its rows
    context: Shapes  # what it stores of the rest, as that stood at the update
    unstored: list[str]  # what it moves and does not store
    # The group of each row and the colour of each group, `packed`. Format 1 has them as stats.
    groups: list[int] | None = None
    colours: list[int] | None = None
    traits: Traits = field(default_factory=Traits)
    obstacle: str = ""  # what keeps a better strategy from it


@dataclass
class Header:
    step: str
    blocks: list[BlockHeader]
    checked: Shapes  # the outputs that have a checksum
    exposed: list[str]  # those of them that another step can move too
    values: dict[str, int]  # the unconstrained variables among the features, and their sizes
    scores: list[int]  # the number of scores of each block
    sloped: dict[str, int] = field(default_factory=dict)  # the sizes of the parts of "slope"
    drifting: dict[str, int] = field(default_factory=dict)  # and of "drift"
    slope_of_value: list[int] = field(default_factory=list)  # its place in "slope", or -1
    pulled: dict[str, int] = field(default_factory=dict)  # the sizes of the parts of "pull"
    settings: dict[str, bool] = field(default_factory=dict)  # what the user chose: see the docs
    untransformed: list[str] = field(default_factory=list)  # of the variables in "slope"
    audited: dict[str, int] = field(default_factory=dict)  # the sizes of those in "untrusted"
    gaussian: list[str] = field(default_factory=list)  # the outputs that the graph proves so
    labels: dict[str, list[int]] = field(default_factory=dict)  # each dim's `label_digests`
    # What the values of the stat "joint" stand for, from 1 on.
    joint_moves: list[str] = field(default_factory=lambda: list(FIRST_JOINT_MOVES))
    # For each row of "choice", the numbers of its `blocks` and the names of its `strategies`.
    ways: list[dict[str, list[Any]]] = field(default_factory=list)
    format: int = FORMAT_VERSION

    @property
    def n_values(self) -> int:
        return sum(self.values.values())

    def sizes_of(self, stat: str) -> dict[str, int]:
        """Return the size of each variable's part of one of the `GRADIENT_STATS`."""
        return {"slope": self.sloped, "drift": self.drifting, "pull": self.pulled}[stat]

    def control_labels(self) -> list[tuple[str, str]]:
        """Return the (kind, name) of each control there can be. The features are the first."""
        values = element_names(self.values)
        scores = [f"block {k} #{n}" for k, count in enumerate(self.scores) for n in range(count)]
        offsets = [f"{x}, {which}" for x in values for which in ("retained", "fresh")]
        columns = [("value", values), ("square", values), ("score", scores)]
        columns += [("extra move", values + scores), ("offset", offsets)]
        return [(kind, name) for kind, names in columns for name in names]

    def encoded(self) -> tuple[NDArray, str]:
        """Return the header as bytes, and the start of every stat's name, which depends on it."""
        blocks = [vars(block) | {"traits": block.traits.names} for block in self.blocks]
        fields = vars(self) | {"blocks": blocks}
        text = json.dumps(fields, separators=(",", ":")).encode()
        return np.frombuffer(zlib.compress(text), np.uint8), f"miis_{zlib.crc32(text):08x}_"


def packed(numbers: NDArray) -> list[int]:
    """Return differences, which compress well."""
    return np.diff(numbers, prepend=0).tolist()


def is_trapped(changes: float, chance: float, mass: float) -> bool:
    """Say whether a discrete group moves far too seldom for the mass that its stat "trap" gives."""
    return changes < _FEWEST_CHANGES and mass > 10 * chance + _NEGLIGIBLE_MASS


def block_stat(number: int, name: str) -> str:
    return f"block{number}_{name}"


def checksum_weights(size: int) -> NDArray:
    """Return weights under which a shift, a scaling or a reordering changes the sum."""
    return 1 + np.modf(np.arange(size) * 0.6180339887498949)[0]


def label_digests(labels: Iterable[object]) -> list[int]:
    """Return a checksum of a dim's labels in any order, and one of them as they stand."""
    texts = [str(label) for label in labels]
    return [zlib.crc32("\0".join(x).encode(errors="replace")) for x in (sorted(texts), texts)]


def parse(stored: NDArray) -> Header:
    """Read one draw's header: compressed bytes, or in format 1 a string."""
    is_text = stored.dtype.kind in "USOT"
    fields = json.loads(stored.item() if is_text else zlib.decompress(stored.astype(np.uint8)))
    if fields["format"] > FORMAT_VERSION:
        raise ValueError(
            f"These MIIS stats have format {fields['format']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade pymc_miis."
        )
    return Header(**fields | {"blocks": [_parse_block(block) for block in fields["blocks"]]})


def _parse_block(fields: dict[str, Any]) -> BlockHeader:
    implied = _TRAITS_BY_PROPOSAL.get(fields["proposal"], ["user_defined"])
    fields["traits"] = Traits.of(fields.get("traits", implied))
    return BlockHeader(**fields)


def element_names(sizes: dict[str, int]) -> list[str]:
    return [f"{x}[{n}]" if size > 1 else x for x, size in sizes.items() for n in range(size)]
