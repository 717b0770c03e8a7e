"""What the title of a column says of it, in English and the larger languages of Europe."""

import re


def _any_of(words: str) -> re.Pattern[str]:
    return re.compile(words, re.IGNORECASE)


_DATE = r"date|datum|fecha|data|(?:date|datum)[ _/&-]*(?:time|zeit|uhrzeit)|t(?:ime)?[ _]?stamp"
_TIME = r"t|time|zeit|uhrzeit|zeitstempel|temps|tiempo|tempo|tijd|tid|tage?"
_ELAPSED = r"(?:elapsed|run|test|process|rel(?:ative)?\.?|sim(?:ulation)?)[ _]?time|elapsed|tout"
TIME = _any_of(
    rf"(?:{_TIME}|{_DATE}|(?P<elapsed>{_ELAPSED}))"
    r"(?:[ _/](?P<suffix>d|days?|h|hrs?|hours?|min|minutes?|ms|s|secs?|seconds?|utc|local))?"
    r"(?: ?[\[(][dhmsy:./ -]{4,}[\])])?"  # its format, such as (hh:mm)
    r"|(?P<unit>days?|hours?|minutes?|seconds?|millis|micros|sekunden|minuten|stunden)"
    r"|in (?P<after_in>m?s)"
)
MINUTES_FIRST = _any_of(r"(?<![h:m])m+(?:in)?:s|[\[( ]min\b")  # searched for, in a header
CLOCK_IN_DIGITS = _any_of("hhmm(ss)?")  # likewise
DATE_ORDERS = {  # likewise
    "dmy": _any_of(r"\b(?:dd?|tt)\W(?:mm?)\W[yj]{2}"),
    "mdy": _any_of(r"\bmm?\Wdd?\Wyy"),
}
DATE_PARTS = {
    "year": _any_of("year|yr|yy|yyyy|jahr"),
    "month": _any_of("month|mo|(?-i:MM)|monat"),
    "day": _any_of("day|dy|dd|tag"),
}
DAY_OF_YEAR = _any_of(r"doy|day[ _]?of[ _]?(?:the[ _])?year|julian(?:[ _]?day)?|jday|yday")
SMALLER_PARTS = {  # by their length in seconds
    3600: _any_of("hour|hr|hh|stunde"),
    60: _any_of("minute|mn|(?-i:mm)"),
    1: _any_of("second|ss|sekunde"),
    0.001: _any_of("millitm|millisec(?:onds?)?|msec"),
}

VALUE = _any_of(r"values?|wert|valeur|valor|waarde")
UNIT = _any_of(
    r"(?:eng\.?|engineering|y)?[ _]?units?[ _]?(?:label|abbreviation|of[ _]measure(?:ment)?)?"
    r"|einheit|unité|unidad|eenheid|uom|egu"
)

# Of a historian's long form.
_SIGNAL = (
    r"tag|point|pi ?point|item|variable|var|signal|sensor|channel|parameter|entity|node|metric"
    r"|series|field|measurement|messstelle"
)
_NAMED = r"(?:[ _]?(?:name|id|index|path|no))?"
SIGNAL = _any_of(rf"_?(?:{_SIGNAL}){_NAMED}")
TAG = _any_of(rf"_?(?:{_SIGNAL}|host|device|location|station|site){_NAMED}|name|id")  # or a label
READING = _any_of(
    rf"_?(?:var|v|real|float|int|double)?(?:{VALUE.pattern})|val|reading|result|messwert|state"
)
QUALITY = _any_of(r"(?:(?P<of>.*?)[ _.-]*)(?:quality|qualität|qualité|status|validity)(?: ?code)?")
IS_GOOD = _any_of("good|valid|validity|ok")  # of a column of truths
IS_BAD = _any_of("bad|questionable")


def is_time_title(title: str) -> bool:
    return bool(TIME.fullmatch(title))
