"""A seeded generator of awkward models whose posterior means are known."""
