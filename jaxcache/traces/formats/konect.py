"""`first second weight time`, under KONECT's comment `% sym` or `% asym`."""

HOLDS = "contacts"
SIGN = r"% ?a?sym\b.*\n(?:%.*\n)*\d+(?:[ \t]+-?[\d.]+){3}(?!\S)"
COLUMNS = "first,second,_,time"
