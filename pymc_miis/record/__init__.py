"""The sample stats: their format, and how a result or a store of them is read."""
