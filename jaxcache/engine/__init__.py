"""The simulator: event streams, the state of a network, and the two executors that run it."""
