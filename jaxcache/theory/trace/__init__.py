"""The welfare of a fixed placement on a replayed trace, and the best such placement, with no simulation."""
