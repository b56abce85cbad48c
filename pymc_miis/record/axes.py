"""Undo a reordering of the stats' own dims, and refuse stats of which a part was selected."""

import re
import zlib
from math import prod

import numpy as np
import xarray as xr

from pymc_miis.record.format import CHOICE_COLUMNS, Header, Shapes, block_stat, parse

_OWN_DIM = re.compile(r".*miis_[0-9a-f]{8}_.+_dim_(\d+)")


def incomplete(name: object) -> ValueError:
    return ValueError(
        f"The sample stat {name!r} is missing, or only a part of it was selected. Keep all of "
        "sample_stats, and select only along chain, draw and the model's own dims."
    )


def _axis(dim: object) -> int:
    match = _OWN_DIM.fullmatch(str(dim))
    return -1 if match is None else int(match[1])


def in_own_order(stats: xr.Dataset) -> xr.Dataset:
    """Return the stats with their own dims, and the labels along those, in the step's order."""
    for dim in [dim for dim in stats.coords if _axis(dim) >= 0]:
        labels = stats.variables[dim].values
        if labels.ndim == 0:
            raise incomplete(str(dim).rpartition("_dim_")[0])
        # Labels that the user gave tell no order.
        if labels.dtype.kind not in "iu" or not labels.size:
            continue
        ordered = np.sort(labels)
        if (np.diff(ordered) == 0).any():
            raise incomplete(str(dim).rpartition("_dim_")[0])
        if (np.diff(ordered) == 1).all() and (labels != ordered).any():
            stats = stats.isel({dim: np.argsort(labels)})
    turned = {}
    for name in stats.data_vars:
        variable = stats.variables[name]
        own = [dim for dim in variable.dims if _axis(dim) >= 0]
        if own != sorted(own, key=_axis):
            turned[name] = variable.transpose(..., *sorted(own, key=_axis))
    return stats.assign(turned) if turned else stats


def _size(shapes: Shapes) -> int:
    return sum(map(prod, shapes.values()))


def _shapes(header: Header) -> dict[str, tuple[int, ...]]:
    """Return the shapes of the stats, as far as the header tells them."""
    shapes: dict[str, tuple[int, ...]] = {
        "checksum": (len(header.checked),),
        "feature": (2 * header.n_values + sum(header.scores),),
        "slope": (sum(header.sloped.values()),),
        "drift": (sum(header.drifting.values()),),
        "pull": (sum(header.pulled.values()),),
        "audit": (2,),
        "choice": (len(header.ways), len(CHOICE_COLUMNS)),
        "untrusted": (len(header.audited),),
    }
    shapes |= dict.fromkeys(("move_rate", "weight_ess", "invalid", "joint"), (len(header.blocks),))
    for number, block in enumerate(header.blocks):
        rows, groups, count = _size(block.outputs), block.n_groups, block.n_particles
        own: dict[str, tuple[int, ...]] = {
            "value": (rows, count),
            "weight": (groups, count),
            "context": (_size(block.context),),
            "trap": (2,),
        }
        own |= dict.fromkeys(("moved", "ess", "slot", "pick", "colour"), (groups,))
        own |= dict.fromkeys(("mean", "sd", "variance", "group"), (rows,))
        shapes |= {block_stat(number, name): shape for name, shape in own.items()}
    return shapes


def checked_header(stats: xr.Dataset, prefix: str) -> Header:
    """Return a step's header, if its stats have the shapes that this gives."""
    stored = stats.variables[prefix + "header"].isel(chain=0, draw=0).values
    # PyMC stacks the stats of identical steps along a last axis.
    twins = stored.shape if stored.dtype.kind in "USOT" else stored.shape[1:]
    try:
        header = parse(np.ascontiguousarray(stored[..., 0]) if twins else stored)
    except zlib.error:
        raise incomplete(prefix + "header") from None
    for name, shape in _shapes(header).items():
        if prefix + name in stats:
            sizes = stats.variables[prefix + name].sizes
            found = tuple(size for dim, size in sizes.items() if dim not in ("chain", "draw"))
            if found != shape + twins:
                raise incomplete(prefix + name)
    # Without this stat, joint moves would be read as the blocks' own.
    needed = ["joint"] * bool(header.sloped or header.drifting)
    # And without these, the findings of the audit would be lost.
    needed += ["audit", "untrusted", "unseen", "other_mode"] * bool(header.audited)
    for name in needed:
        if prefix + name not in stats:
            raise incomplete(prefix + name)
    return header
