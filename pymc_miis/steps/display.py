"""How a step shows itself: in text, in a notebook, and on the progress bar."""

import html
from collections.abc import Callable
from typing import Any

from rich.progress import TextColumn
from rich.table import Column
from rich.text import Text

from pymc_miis.steps.sweep import Sampler

_HEADINGS = ("variables", "groups", "colours", "proposal", "N", "stores", "kept together by")


def _rows(sampler: Sampler) -> list[tuple[str, ...]]:
    rows = []
    for plan, header in zip(sampler.blocks, sampler.recorder.header.blocks, strict=True):
        smallest, largest = plan.sizes.min(), plan.sizes.max()
        size = f"{smallest}" if smallest == largest else f"{smallest} to {largest}"
        reason = "the terms of " + ", ".join(plan.culprits) if plan.culprits else "nothing"
        if largest > 1 and not plan.culprits:
            reason = "a joint proposal"
        numbers = (f"{header.n_groups} of size {size}", header.n_colours, plan.kind)
        cells = (", ".join(plan.names), *numbers, plan.n_particles, header.store, reason)
        rows.append(tuple(map(str, cells)))
    return rows


def as_text(sampler: Sampler) -> str:
    table = [_HEADINGS, *_rows(sampler)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
    return "\n".join([sampler.options.step, *lines])


def as_html(sampler: Sampler) -> str:
    def line(tag: str, cells: tuple[str, ...]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(x)}</{tag}>" for x in cells) + "</tr>"

    body = "".join(line("td", row) for row in _rows(sampler))
    # The class keeps MathJax from reading dollar signs in names.
    return (
        f'<table class="tex2jax_ignore mathjax_ignore"><caption>{sampler.options.step}</caption>'
        f"<thead>{line('th', _HEADINGS)}</thead><tbody>{body}</tbody></table>"
    )


def progress_columns(sampler: Sampler, n_chains: int) -> tuple[list[Any], dict[str, list[Any]]]:
    columns, starts = [], {}
    for stat, title, digits in (("move_rate", "Move rate", 2), ("weight_ess", "Weight ESS", 1)):
        field = f"{sampler.recorder.prefix}mean_{stat}"
        heading = Column(Text(title), ratio=1)
        columns.append(TextColumn(f"{{task.fields[{field}]:.{digits}f}}", table_column=heading))
        starts[field] = [0.0] * n_chains
    return columns, starts


def progress_reader(sampler: Sampler) -> Callable[[dict[str, Any]], dict[str, float]]:
    prefix, count = sampler.recorder.prefix, len(sampler.blocks)

    def read(stats: dict[str, Any]) -> dict[str, float]:
        return {
            f"{prefix}mean_{stat}": sum(stats[prefix + stat].tolist()) / count
            for stat in ("move_rate", "weight_ess")
        }

    return read
