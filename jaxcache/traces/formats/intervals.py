"""`first second start end`, or with the times first: Infocom 2006, RollerNet."""

HOLDS = "contacts"
