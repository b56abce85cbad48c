"""What each chain's warm-up tried, what it measured, and what won."""

from typing import Any

import pandas as pd

from pymc_miis.record.format import CHOICE_COLUMNS, Outcome
from pymc_miis.record.reader import Record


def choice_table(record: Record) -> pd.DataFrame:
    rows: list[dict[str, Any]] = []
    for step in (step for step in record.steps if "choice" in step):
        blocks = step.header.blocks
        for chain, log in zip(record.posterior["chain"].values, step["choice"][:, -1], strict=True):
            for way, (outcome, sweep, *figures) in zip(step.header.ways, log.tolist(), strict=True):
                if outcome == Outcome.NOT_CONSIDERED:
                    continue
                names = (name for number in way["blocks"] for name in blocks[number].variables)
                row = {
                    "chain": chain,
                    "variables": ", ".join(names),
                    "strategies": " + ".join(way["strategies"]),
                    "outcome": Outcome(int(outcome)).name.lower().replace("_", " "),
                    "sweep": int(sweep),
                }
                rows.append(row | dict(zip(CHOICE_COLUMNS[2:], figures, strict=True)))
    return pd.DataFrame(rows, columns=["chain", "variables", "strategies", *CHOICE_COLUMNS])
