"""Twitter's cache traces: `time,key,key size,value size,client,operation,time to live`."""

from jaxcache.traces.reader.source import APART

_OPERATION = "(?:gets?|set|add|replace|cas|append|prepend|delete|incr|decr)"

HOLDS = "requests"
SIGN = rf"\d[\d.E+]*{APART}[^\s,;]+(?:{APART}\d[\d.E+]*){{3}}{APART}{_OPERATION}{APART}\d"
COLUMNS = "time,item,_,size,client,method"
