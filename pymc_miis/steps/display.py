"""How a step shows itself: in text, in a notebook, and on the progress bar."""

import html
from collections.abc import Callable
from typing import Any

from rich.progress import TextColumn
from rich.table import Column
from rich.text import Text

from pymc_miis.steps import table
from pymc_miis.sweep.chain import Sampler


def _rows(sampler: Sampler) -> list[tuple[str, ...]]:
    return table.rows(sampler.plan, [block.store for block in sampler.recorder.header.blocks])


def as_text(sampler: Sampler) -> str:
    cells = [table.HEADINGS, *_rows(sampler)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    return "\n".join([sampler.options.step, *lines])


def as_html(sampler: Sampler) -> str:
    def line(tag: str, cells: tuple[str, ...]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(x)}</{tag}>" for x in cells) + "</tr>"

    body = "".join(line("td", row) for row in _rows(sampler))
    # The class keeps MathJax from reading dollar signs in names.
    return (
        f'<table class="tex2jax_ignore mathjax_ignore"><caption>{sampler.options.step}</caption>'
        f"<thead>{line('th', table.HEADINGS)}</thead><tbody>{body}</tbody></table>"
    )


def _shown(sampler: Sampler) -> list[tuple[str, str, int]]:
    """List the stats on the progress bar, with their titles and digits."""
    shown = [("move_rate", "Move rate", 2), ("weight_ess", "Weight ESS", 1), ("calls", "Calls", 0)]
    return [x for x in shown if sampler.recorder.prefix + x[0] in sampler.recorder.specification]


def progress_columns(sampler: Sampler, n_chains: int) -> tuple[list[Any], dict[str, list[Any]]]:
    columns, starts = [], {}
    for stat, title, digits in _shown(sampler):
        field = f"{sampler.recorder.prefix}mean_{stat}"
        heading = Column(Text(title), ratio=1)
        columns.append(TextColumn(f"{{task.fields[{field}]:.{digits}f}}", table_column=heading))
        starts[field] = [0.0] * n_chains
    return columns, starts


def progress_reader(sampler: Sampler) -> Callable[[dict[str, Any]], dict[str, float]]:
    prefix, names = sampler.recorder.prefix, [stat for stat, *_ in _shown(sampler)]

    def read(stats: dict[str, Any]) -> dict[str, float]:
        values = {name: stats[prefix + name].tolist() for name in names}
        return {f"{prefix}mean_{name}": sum(x) / len(x) for name, x in values.items()}

    return read
