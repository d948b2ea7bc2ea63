"""`first second weight time`, under KONECT's comment `% sym` or `% asym`."""

HOLDS = "contacts"
SIGN = r"% ?a?sym\b.*\n(?:%[\d \t]*\n)*\d+(?:[ \t]+-?[\d.]+){3}[ \t]*$"  # as published: no header, four numbers
COLUMNS = "first,second,_,time"
