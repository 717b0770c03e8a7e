"""What the title of a column says of it, in English and the larger languages of Europe."""

import re


def _any_of(words: str) -> re.Pattern[str]:
    return re.compile(words, re.IGNORECASE)


_DATE = r"date|datum|fecha|data|(?:date|datum)[ _/&-]*(?:time|zeit|uhrzeit)|time[ _]?stamp"
_TIME = r"t|time|zeit|uhrzeit|zeitstempel|temps|tiempo|tempo|tijd|tid|tage?"
_ELAPSED = r"(?:elapsed|run|test|process|rel(?:ative)?\.?|sim(?:ulation)?)[ _]?time|elapsed|tout"
TIME = _any_of(
    rf"(?:{_TIME}|{_DATE}|(?P<elapsed>{_ELAPSED}))"
    r"(?:[ _/](?P<suffix>d|days?|h|hrs?|hours?|min|minutes?|ms|s|secs?|seconds?|utc|local))?"
    r"(?: ?[\[(][dhmsy:./ -]{4,}[\])])?"  # its format, such as (hh:mm)
    r"|(?P<unit>days?|hours?|minutes?|seconds?)"
)
MINUTES_FIRST = _any_of(r"(?<![h:m])m+(?:in)?:s")  # searched for, in a title or a unit
DATE_PARTS = {
    "year": _any_of("year|yr|yyyy|jahr"),
    "month": _any_of("month|mo|monat"),
    "day": _any_of("day|dy|dd|tag"),
    "hour": _any_of("hour|hr|hh|stunde"),
    "minute": _any_of("minute|min"),
    "second": _any_of("second|sec|ss|sekunde"),
}

VALUE = _any_of(r"values?|wert|valeur|valor|waarde")
UNIT = _any_of(r"units?|einheit|unité|unidad|eenheid|uom|eng(?:ineering)?[ _]?units?")

# Of a historian's long form.
TAG = _any_of(
    r"_?(?:tag|point|pi ?point|item|variable|var|signal|sensor|channel|parameter|entity|node|metric"
    r"|series|field|messstelle|station|site)(?:[ _]?(?:name|id|index|path|no))?|name|id"
)
READING = _any_of(rf"_?(?:var|v|real)?(?:{VALUE.pattern})|val|reading|result|messwert|state")
QUALITY = _any_of(r"(?:(?P<of>.*?)[ _.-]*)(?:quality|qualität|qualité|status|validity)(?: ?code)?")


def is_time_title(title: str) -> bool:
    return bool(TIME.fullmatch(title))
