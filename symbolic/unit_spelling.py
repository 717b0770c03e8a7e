"""Units as plants spell them, in the spelling of pint.

A logger that writes in capitals makes ``M3/H`` of m³/h, which pint reads as molar³ per henry. So
a text has several possible readings, and a conversion takes the one that fits its target.
"""

import itertools
import re

# Units that pint lacks. Gas volumes at standard conditions are no volumes, since the conditions
# differ from trade to trade, and so they have dimensions of their own.
DEFINITIONS = (
    "million_gallons = 1e6 gallon",
    "ppb = 1e-9",
    "normal_cubic_meter = [normal_volume]",
    "standard_cubic_foot = [standard_volume]",
    "NTU = [turbidity]",
)

# What a mass is measured as, such as the COD in "g COD/m³". It has no dimension, and is dropped.
_BASES = r"COD|BOD5?|TSS|VSS|SS|NH[34]-?N|NO[23x]-?N|PO4-?P|N|O2|O₂|P"
_BASIS = re.compile(rf"(?<=g)[ _-]?\(?(?:{_BASES})\)?(?![A-Za-z])|\s+as\s+\w+$")
_BASIS_IN_ANY_CASE = re.compile(
    rf"(?:(?<=\bg)|(?<=\b[mk]g))[ _-]?(?:{_BASES})(?=\s*/)|(?<=/l)[ _-](?:{_BASES})$", re.IGNORECASE
)
_BARE_POWER = re.compile(r"(?<=[A-Za-z])(-?[1-4])(?![\w.])")  # as in m3 and d-1
_WORD = re.compile(r"(?:[^\W\d⁰¹²³⁴-⁹]|°)+(?:2O)?")
_MOST_READINGS = 256  # far more than any real unit has

# Replaced in any letter case, in this order.
_PHRASES = {
    r"^-?$": "1",
    r"^%\s*(?:sat|rh|open|vol)?\.?$": "percent",
    r"℃|(?:\bdeg(?:rees?)?\.?|\bgrad|[°º˚])[ _]*c(?:elsius)?\b": "degC",
    r"℉|(?:\bdeg(?:rees?)?\.?|[°º˚])[ _]*f(?:ahrenheit)?\b": "degF",
    r"\s+per\s+": "/",
    r"\bnm(?:\^?3|³)(?=\s*(?:/|$))": "normal_cubic_meter",
    r"\b(?:cu\.?|cubic) ?(ft|feet|m|met(?:er|re)s?)\b": r"\1^3",
    r"\bmg(?=\s*/\s*(?:[md]?l|lit(?:er|re)|kg)\b)": "milligram",  # nothing holds a tonne a litre
    r"\b(?-i:M)l(?=\s*/\s*d(?:ay)?\b)": "megaliter",
    r"\b[ur](?=/min\b)": "turn",
    r"\bin\.? ?w\.?c\.?$": "inH2O",
    r"^oc$": "degC",
    r"\b(psi|m?bar|kpa) ?(?:\(?[ag]\)?|abs)$": r"\1",  # see GAUGE and ABSOLUTE
}
GAUGE = re.compile(r"(?:psi|bar|kpa) ?\(?g\)?$", re.IGNORECASE)
ABSOLUTE = re.compile(r"(?:psi|bar|kpa) ?(?:\(?a\)?|abs)$|^atm$", re.IGNORECASE)

# Words that pint would read as something else, such as cfm as a centifermi.
_ALWAYS = {
    "cfm": "(foot**3/min)",
    "cfs": "(foot**3/s)",
    "cms": "(m**3/s)",
    "gpm": "(gallon/min)",
    "gph": "(gallon/hour)",
    "gpd": "(gallon/day)",
    "mgd": "(million_gallons/day)",
    "mgal": "million_gallons",
    "mld": "(megaliter/day)",
    "lpm": "(liter/min)",
    "lps": "(liter/s)",
    "lph": "(liter/hour)",
    "scfm": "(standard_cubic_foot/min)",
    "scfh": "(standard_cubic_foot/hour)",
    "pct": "percent",
    "rev": "turn",
    "revs": "turn",
    "rpm": "rpm",
    "ntu": "NTU",
    "usgpm": "(gallon/min)",
    "igpm": "(imperial_gallon/min)",
    "cmh": "(m**3/hour)",
    "bbl": "oil_barrel",
    "bpd": "(oil_barrel/day)",
    "mmbtu": "megaBtu",
    "mbh": "(kiloBtu/hour)",
    "kpph": "(kilopound/hour)",
    "amps": "A",
    "sekunden": "s",
    "minuten": "min",
    "stunden": "hour",
    "vdc": "V",
    "vac": "V",
}
# What a word may mean when its letter case says nothing.
_UNAMBIGUOUS = "m cm km g kg L h d kW kWh Wh W V kV A mA Pa kPa hPa MPa Hz kHz K J kJ N"
_MEANINGS = {word.lower(): (word,) for word in _UNAMBIGUOUS.split()} | {
    "s": ("s", "siemens"),
    "ms": ("ms", "mS"),
    "us": ("us", "uS"),
    "mm": ("mm", "mM"),
    "mg": ("mg", "Mg", "million_gallons"),
    "ml": ("mL", "ML"),
    "mv": ("mV", "MV"),
    "mw": ("mW", "MW"),
    "c": ("degC",),
    "f": ("degF",),
    "ph": ("dimensionless",),
    "nm": ("nm", "(N*m)"),
    "mmhg": ("mmHg",),
    "inhg": ("inHg",),
    "inh2o": ("inH2O",),
    "mh2o": ("mH2O",),
    "mws": ("mH2O",),
    "std": ("hour",),
    "kg": ("kg", "kgf"),  # a pressure may be in kg/cm2
    # In US plants, M may be the Roman thousand.
    "mbtu": ("kiloBtu", "megaBtu"),
    "mlb": ("kilopound", "megapound"),
    "mt": ("metric_ton", "mT"),
}
# These are taken as they stand, since nobody writes them by mistake.
_DELIBERATE = {"mg", "ml", "mL", "mV", "mW", "MW", "mPa", "mM", "mS", "uS", "µS", "Pa", "MJ", "mT"}
# And these are never what pint makes of them as they stand.
_NEVER_AS_WRITTEN = {"mm", "ms", "ma", "mbar", "mmol", "meq", "mlb", "mt", "mbtu"}


def readings(text: str) -> list[str]:
    """Return what a unit without a leading number may mean to pint. The first is as written."""
    text = _BASIS_IN_ANY_CASE.sub("", _BASIS.sub("", text.strip()))
    for phrase, spelling in _PHRASES.items():
        text = re.sub(phrase, spelling, text, flags=re.IGNORECASE)
    text = _BARE_POWER.sub(r"**\1", text).replace("^", "**")
    if text.startswith("/"):
        text = f"1{text}"
    between = _WORD.split(text)
    choices = itertools.product(*map(_meanings_of, _WORD.findall(text)))
    return [
        "".join(gap + word for gap, word in zip(between, (*words, "")))
        for words in itertools.islice(choices, _MOST_READINGS)
    ]


def _meanings_of(word: str) -> tuple[str, ...]:
    lower = word.lower()
    if lower in _ALWAYS:
        return (_ALWAYS[lower],)
    if word in _DELIBERATE:
        return (word,)
    usual = _MEANINGS.get(lower, (lower,))
    if lower in _NEVER_AS_WRITTEN:
        return usual
    if len(word) > 1 and lower not in _MEANINGS and not word.isupper() and not word.istitle():
        return (word,)  # mixed case is meant
    return tuple(dict.fromkeys((word, *usual)))
