"""The health of each block, and what to try where it is poor."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from pymc_miis.estimators.doubts import trapped_group
from pymc_miis.estimators.errors import chain_statistics
from pymc_miis.estimators.labelled import element_labels
from pymc_miis.record import BlockRecord, Record, Result

_N_WORST, _LOW_MOVE_RATE, _HEAVY_TAIL, _FUNNEL_CORRELATION = 3, 0.1, 0.9, 0.7
# Plain ESS per draw. A funnel is named sooner, since a chain's rare stays in its neck are missed.
_SLOW_SHARE, _FUNNEL_SHARE = 0.03, 0.1
_LOCAL = ("random walk", "trajectory", "enumeration")  # uneven weights are normal for these


def group_label(record: Record, block: BlockRecord, group: int) -> str:
    """Name a group by its elements, with ":" along the axes that it spans."""
    labels = []
    for name in block.header.variables:
        shape = block.header.outputs.get(name)
        if shape is None or not (members := np.flatnonzero(block.groups(name) == group)).size:
            continue
        axes = [np.arange(length) for length in shape]
        if record.same_shape(name, shape):
            axes = [record.draws(name)[dim].values for dim in record.draws(name).dims[2:]]
        places = np.unravel_index(members, shape) if shape else ()
        entries = [
            str(axis[place[0]]) if np.ptp(place) == 0 else ":"
            for axis, place in zip(axes, places, strict=True)
        ]
        labels.append(f"{name}[{', '.join(entries)}]" if entries else name)
    return " & ".join(labels) or f"group {group}"


def _series(record: Record, name: str) -> np.ndarray:
    values = record.draws(name).values
    return np.moveaxis(values.reshape(*values.shape[:2], -1), 2, 0).astype(np.float64)


def _funnel_partner(record: Record, scale: np.ndarray) -> str | None:
    """Find a vector whose spread rises and falls with a positive scalar."""
    if not np.all(scale > 0):
        return None
    for name in (x for block in record.blocks for x in block.header.variables):
        if name in record.posterior and record.draws(name)[0, 0].size >= 3:
            spread = np.log(_series(record, name).std(axis=0) + 1e-300)
            link = np.corrcoef(spread.reshape(-1), np.log(scale).reshape(-1))[0, 1]
            if abs(link) > _FUNNEL_CORRELATION:
                return name
    return None


def _mixing_advice(record: Record, block: BlockRecord) -> str | None:
    for name in (x for x in block.header.variables if x in record.posterior):
        series = _series(record, name)
        found = chain_statistics(series)
        ess = np.nan_to_num(found.variance / found.variance_of_mean, nan=np.inf)
        if ess.min() < _FUNNEL_SHARE * series[0].size:
            label = element_labels(name, record.draws(name))[ess.argmin()]
            slow = f"{label} mixes slowly (plain ESS {ess.min():.0f})."
            if partner := _funnel_partner(record, series[ess.argmin()]):
                return (
                    f"{slow} It forms a funnel with {partner}. Give both to one MIISGibbs() with "
                    f"its default proposals, or switch {partner} between centred and non-centred."
                )
            if ess.min() < _SLOW_SHARE * series[0].size:
                return f"{slow} Put the variables it is correlated with in its block, or use NUTS."
    return None


def _advice(record: Record, block: BlockRecord, row: dict[str, Any]) -> list[str]:
    kind, advice = row["proposal"], []
    if row["invalid"]:
        advice.append(
            f"{row['invalid']} particles had a NaN density and got no weight. Look for the log or "
            "the root of a negative number in the model."
        )
    remedy = "Try a longer tune, more particles, or smaller blocks."
    if kind not in ("fitted", "counts", *_LOCAL):
        remedy = "Try a wider or heavier-tailed proposal, Defensive, or the default proposal."
    if (trapped := trapped_group(block)) is not None:
        advice.append(
            f"{group_label(record, block, trapped)} is held in place by other unknowns, although "
            "other values are likely. Sum it out, or narrow the priors of what it switches on."
        )
    elif kind == "enumeration" and row["move_rate"] == 0 and block.traps is None:
        advice.append("No label ever changed. Compare chains that start from different labels.")
    elif kind != "enumeration" and row["lowest_move_rate"] < _LOW_MOVE_RATE:
        advice.append(f"It rarely moves in {row['worst_groups'][0]}. {remedy}")
    elif (
        kind not in _LOCAL
        and row["weight_ess"] < row["n_particles"] / 4
        and row["weight_tail"] > _HEAVY_TAIL
    ):
        advice.append(f"One particle often takes all the weight. {remedy}")
    with np.errstate(all="ignore"):
        return advice + [x for x in [_mixing_advice(record, block)] if x]


def diagnose(idata: Result) -> pd.DataFrame:
    """Tabulate the health of each block, and warn with a remedy where it is poor.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample` with a MIIS step.

    Returns
    -------
    pandas.DataFrame
        A row per block. ``move_rate`` is the share of updates that changed a group's value, and
        ``weight_ess`` the mean of one over the sum of squared weights, from 1 to N.
        ``weight_tail`` is the 99th percentile of that sum: near 1/N the weights are even, and near
        1 a single particle often has them all. ``invalid`` counts NaN densities.
        ``worst_groups`` names the groups that move least, and ``advice`` repeats the warning.

    Raises
    ------
    ValueError
        If the result has no MIIS stats.
    """
    record = Record(idata)
    rows: list[dict[str, Any]] = []
    for block in record.blocks:
        header, rates, ess = block.header, block["moved"].mean(axis=(0, 1)), block["ess"]
        worst = np.argsort(rates, kind="stable")[:_N_WORST]
        row = {
            "step": block.step.header.step,
            "variables": ", ".join(header.variables),
            "proposal": "trajectory" if block.is_joint.any() else header.proposal,
            "groups": header.n_groups,
            "n_particles": header.n_particles,
            "move_rate": rates.mean(),
            "lowest_move_rate": rates.min(),
            "weight_ess": ess.mean(dtype=np.float64),
            "weight_tail": 1 / float(np.quantile(ess, 0.01)),
            "invalid": int(block.step["invalid"][..., block.number].sum()),
            "worst_groups": [group_label(record, block, group) for group in worst],
        }
        row["advice"] = " ".join(_advice(record, block, row))
        if row["advice"]:
            warnings.warn(f"Block {len(rows)} ({row['variables']}): {row['advice']}", stacklevel=2)
        rows.append(row | {"worst_groups": "; ".join(row["worst_groups"])})
    return pd.DataFrame(rows).rename_axis("block")
