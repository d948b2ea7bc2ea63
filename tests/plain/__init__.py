"""Slow and obvious versions of the simulators, which the engine must match event by event."""
