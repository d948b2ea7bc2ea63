"""`time first second`, or with the time last, and perhaps the two nodes' classes: SocioPatterns."""

HOLDS = "contacts"
