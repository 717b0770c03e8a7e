"""Users' names as identifiers, and their text as comments, in C, C++ and Python alike."""

import keyword
import re
import unicodedata
from collections.abc import Iterable

from ..graph.operations import FUNCTIONS

_KEYWORDS = """
    auto break case char const continue default do double else enum extern float for goto if
    inline int long register restrict return short signed sizeof static struct switch typedef union
    unsigned void volatile while alignas alignof and_eq asm bitand bitor bool catch char8_t char16_t
    char32_t class co_await co_return co_yield compl concept const_cast consteval constexpr
    constinit decltype delete dynamic_cast explicit export false friend mutable namespace new
    noexcept not_eq nullptr operator or_eq private protected public reinterpret_cast requires
    static_assert static_cast template this thread_local throw true typeid typename typeof using
    virtual wchar_t xor xor_eq self np main
"""
# What the standard headers and common compilers define.
_MACROS = """
    I NAN INFINITY NULL EOF BUFSIZ MAXFLOAT HUGE DOMAIN SING OVERFLOW UNDERFLOW TLOSS PLOSS X_TLOSS
    errno stdin stdout stderr linux unix i386 signgam complex imaginary math_errhandling L_tmpnam
    P_tmpdir L_ctermid L_cuserid TMP_MAX FILENAME_MAX FOPEN_MAX
"""
_RESERVED = {*_KEYWORDS.split(), *_MACROS.split(), *keyword.kwlist}
_MACRO_FAMILIES = re.compile(r"(FP_|SEEK_|MATH_|HUGE_VAL|SNAN).*|M_(E|PI|LN|LOG|SQRT|[12]_[A-Z]).*")
_LONGEST = 48  # characters; with a suffix, still within the 63 that C99 must tell apart

# What a local variable must leave alone: the arguments, the temporaries and the functions.
LOCALS = re.compile(
    r"p|x|i|j|w|dx|in|out|inputs|held|Outputs|Matrices|v\d+|t\d+(_.*)?|"
    rf"({'|'.join((*FUNCTIONS, 'fmod'))})f?"
)


def _spelt(character: str) -> str:
    """Return a character in ASCII: μ is mu, an accent is dropped, and anything else is _."""
    if character.isascii():
        return character
    words = unicodedata.name(character, "").split()
    if words[:1] == ["GREEK"]:
        return words[-1].capitalize() if "CAPITAL" in words else words[-1].lower()
    return "" if unicodedata.combining(character) else "_"


def identifiers(names: Iterable[str], avoid: re.Pattern | None = None) -> dict[str, str]:
    """Return a different identifier for each name. A name that is fit to be one stays as it is."""
    wanted = {name: _identifier(name, avoid) for name in names}
    result = {name: text for name, text in wanted.items() if name == text}
    taken = set(result)
    for name, text in wanted.items():
        if name in result:
            continue
        candidate, number = text, 1
        while candidate in taken:
            number += 1
            candidate = f"{text.rstrip('_')}_{number}"
        taken.add(candidate)
        result[name] = candidate
    return {name: result[name] for name in wanted}


def as_prefix(name: str) -> str:
    """Return the start of every file's name, and of every name in the C."""
    return identifiers([name])[name].rstrip("_")


def in_ascii(name: str) -> str:
    """Return a name as letters and digits, with single underscores between its words."""
    text = "".join(map(_spelt, unicodedata.normalize("NFKD", name)))
    text = text.replace("amda", "ambda")  # Unicode spells λ "lamda"
    words = re.findall(r"[A-Za-z0-9]+", text)
    text = "_".join(words)[:_LONGEST].rstrip("_") or "v"
    return f"v_{text}" if text[0].isdigit() else text


def _identifier(name: str, avoid: re.Pattern | None) -> str:
    """Return the nearest identifier to a name, which another name may want too."""
    text = in_ascii(name)
    if not _is_barred(text, avoid):
        return text
    # A suffix frees "int", but not "FP_x", whose whole family is barred.
    return f"v_{text}" if _is_barred(f"{text}_", avoid) else f"{text}_"


def _is_barred(text: str, avoid: re.Pattern | None) -> bool:
    if text in _RESERVED or _MACRO_FAMILIES.fullmatch(text):
        return True
    return avoid is not None and avoid.fullmatch(text) is not None


def comment(text: str) -> str:
    """Return text on one line that cannot open or close a comment, or form a trigraph."""
    line = "".join(c if c.isprintable() else " " for c in text)
    line = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", line)  # parts */, /* and ??
    # A backslash at the end would join the next line to this one.
    return re.sub(r"\\(?=\s*$)", "(backslash)", line).strip()
