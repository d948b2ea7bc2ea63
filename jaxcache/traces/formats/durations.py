"""`first second start duration`, or with the times first."""

HOLDS = "contacts"
