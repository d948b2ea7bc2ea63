"""The network, its users' utilities, and the one welfare."""
