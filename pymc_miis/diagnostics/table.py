"""`diagnose`: a row for each block."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from pymc_miis.diagnostics.advice import advice, group_label
from pymc_miis.diagnostics.choice import choice_table
from pymc_miis.diagnostics.dropped import DroppedControls
from pymc_miis.record.compacted import Compacted, is_compact
from pymc_miis.record.reader import Record, Result

SHOWN = ("blocks", "choice")
_N_WORST = 3


def diagnose(idata: Result, *, show: str = "blocks") -> pd.DataFrame:
    """Tabulate the health of each block, and warn with a remedy where it is poor.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample` with a MIIS step.
    show : {"blocks", "choice"}
        "choice" gives another table, and no warnings: a row for each way to sample that a chain's
        warm-up considered. Its ``outcome`` is "chosen", "dropped" after a trial, or "not tried",
        for which the figures are predictions. They are as of the warm-up's ``sweep``. ``cost`` is
        in estimated nanoseconds a draw, and the highest ``rating`` wins. Results of version 0.2 or
        earlier have no rows.

    Returns
    -------
    pandas.DataFrame
        A row per block. ``move_rate`` is the share of updates that changed a group's value, and
        ``weight_ess`` the mean of one over the sum of squared weights, from 1 to N.
        ``weight_tail`` is the 99th percentile of that sum: near 1/N the weights are even, and near
        1 a single particle often has them all. ``invalid`` counts NaN densities.
        ``worst_groups`` names the groups that move least, and ``advice`` repeats the warning.
        ``dropped`` says which controls the estimates do without, and why. That costs precision, but
        is no fault of the run. ``obstacle`` names the term that keeps a particle filter from what
        looks like a hidden series.

    Raises
    ------
    ValueError
        If the result has no MIIS stats.
    """
    if show not in SHOWN:
        raise ValueError(f'show is {show!r}. Pass "blocks" or "choice".')
    if is_compact(idata):
        table = pd.DataFrame(Compacted(idata).diagnosis(show))
    else:
        table = (choice_table if show == "choice" else _block_table)(Record(idata))
    if show == "choice":
        return table
    for number, row in table[table["advice"] != ""].iterrows():
        warnings.warn(f"Block {number} ({row['variables']}): {row['advice']}", stacklevel=2)
    return table.rename_axis("block")


def _block_table(record: Record) -> pd.DataFrame:
    dropped = DroppedControls(record)
    rows: list[dict[str, Any]] = []
    for block in record.blocks:
        header, rates, ess = block.header, block["moved"].mean(axis=(0, 1)), block["ess"]
        worst = np.argsort(rates, kind="stable")[:_N_WORST]
        row = {
            "step": block.step.header.step,
            "variables": ", ".join(header.variables),
            "proposal": block.moved_by,
            "groups": header.n_groups,
            "n_particles": header.n_particles,
            "move_rate": rates.mean(),
            "lowest_move_rate": rates.min(),
            "weight_ess": ess.mean(dtype=np.float64),
            "weight_tail": 1 / float(np.quantile(ess, 0.01)),
            "invalid": int(block.step["invalid"][..., block.number].sum()),
            "worst_groups": [group_label(record, block, group) for group in worst],
            "obstacle": header.obstacle,
        }
        with np.errstate(all="ignore"):
            row["dropped"] = " ".join(dropped.of_block(block))
            row["advice"] = " ".join(advice(record, block))
        rows.append(row | {"worst_groups": "; ".join(row["worst_groups"])})
    return pd.DataFrame(rows)
