"""The parts of a scan."""

from dataclasses import dataclass

from pytensor.graph.basic import Apply, Variable
from pytensor.scan.op import Scan

from pymc_miis._compat.ops import is_black_box, is_numeric
from pymc_miis._compat.rewrites import simplified_inner_graph


@dataclass
class ScanParts:
    """A scan's (inner, outer) variables. Each state has its inner variables by lag."""

    n_steps: Variable
    sequences: list[tuple[Variable, Variable]]
    invariants: list[tuple[Variable, Variable]]
    states: list[tuple[dict[int, Variable], Variable]]
    outputs: list[Variable]


def scan_parts(node: Apply) -> ScanParts | None:
    """Take apart a scan that runs forwards for a set number of steps."""
    op = node.op
    if not isinstance(op, Scan) or is_black_box(op):
        return None
    info, (inner, outputs), outer = op.info, simplified_inner_graph(op), node.inputs
    if info.as_while or info.n_mit_mot or info.n_untraced_sit_sot:
        return None
    if not all(map(is_numeric, outer)):
        return None
    lagged = iter(op.inner_mitsot(inner) + op.inner_sitsot(inner))
    taps = info.mit_sot_in_slices + info.sit_sot_in_slices
    stores = op.outer_mitsot(outer) + op.outer_sitsot(outer)
    return ScanParts(
        outer[0],
        list(zip(op.inner_seqs(inner), op.outer_seqs(outer), strict=True)),
        list(zip(op.inner_non_seqs(inner), op.outer_non_seqs(outer), strict=True)),
        [({t: next(lagged) for t in lags}, x) for lags, x in zip(taps, stores, strict=True)],
        outputs,
    )
