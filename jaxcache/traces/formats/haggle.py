"""`observer seen first last count gap`: the Haggle project's sightings."""

HOLDS = "contacts"
COLUMNS = "first,second,start,end"
