"""Figures of results, drawn without pyplot, so that no global state of matplotlib changes."""
