"""What consoles need, above all on Windows, where a pipe cannot take every character."""

import codecs
import subprocess
import sys
import unicodedata

# Without this flag, each process that a program with no console starts would flash up a window.
NO_WINDOW = getattr(subprocess, "CREATE_NO_WINDOW", 0)

_PLAIN = {
    **{"≤": "<=", "≥": ">=", "→": "->", "−": "-", "…": "...", "∞": "inf", "±": "+/-"},
    **{"·": "*", "×": "*", "ᵀ": "'", "⁺": "+", "⁻": "^-", "²": "^2", "³": "^3", "°": "deg"},
    "λ": r"\lambda",  # which Unicode spells without its b
}
_HANDLER = "symloop-plain"


def _spelled(character: str) -> str:
    r"""Return ASCII for a character: ``<=`` for ``≤``, ``\mu`` for ``μ``, or else an escape."""
    if character in _PLAIN:
        return _PLAIN[character]
    parts = [c for c in unicodedata.normalize("NFKD", character) if not unicodedata.combining(c)]
    words = unicodedata.name(parts[0], "").split() if len(parts) == 1 else []
    if words[:1] == ["GREEK"]:
        # The backslash tells it from a variable that is really called mu.
        return "\\" + (words[-1].capitalize() if "CAPITAL" in words else words[-1].lower())
    return "".join(parts).encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


codecs.register_error(_HANDLER, _spell_out)


def printable(text: str) -> str:
    """Return the text, with what standard output cannot encode spelled out."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _HANDLER).decode(encoding)


def spell_out_on_standard_streams() -> None:
    """Let all that is printed from now on be spelled out where it must be."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=_HANDLER)
