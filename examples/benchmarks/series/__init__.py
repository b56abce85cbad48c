"""Hidden series, beside filters written by hand and the `particles` package."""
