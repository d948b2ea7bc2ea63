"""Scenarios, sweeps, stores and statistics: from a description of a study to its dataset."""
