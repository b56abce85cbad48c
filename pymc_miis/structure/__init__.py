"""Facts proved from the graph of a model: groups, colours, blocks and supports."""
