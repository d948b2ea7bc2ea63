"""The protocols, one to a file."""
