"""A table of `id`, `time`, and `latitude` and `longitude` or `x` and `y`: T-Drive, the Rome taxis."""

HOLDS = "positions"
