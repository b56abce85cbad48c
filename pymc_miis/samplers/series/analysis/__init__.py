"""From the graph to stages, by way of `paths`, `tape`, `rows`, `order` and `stages`."""
