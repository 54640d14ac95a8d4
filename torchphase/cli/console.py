"""Output that survives a stream without Greek letters, as redirected output on Windows is."""

import codecs
import io
import sys
import unicodedata

_HANDLER = "torchphase.spell"
_SIGNS = {"−": "-", "≤": "<=", "≥": ">=", "≈": "~", "√": "sqrt", "‖": "||", "×": "x", "µ": "u"}


def _plain(letter: str) -> str:
    if letter in _SIGNS:
        return _SIGNS[letter]
    name = unicodedata.name(letter, "")
    if name.startswith("GREEK"):
        return name.split()[-1].lower().replace("lamda", "lambda")
    bare = unicodedata.normalize("NFKD", letter).encode("ascii", "ignore")
    return (bare or letter.encode("ascii", "backslashreplace")).decode()


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_plain, error.object[error.start : error.end])), error.end


def spell_missing_letters() -> None:
    """From now on, write in ASCII what the encoding of stdout or stderr lacks."""
    codecs.register_error(_HANDLER, _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def one_line(error: BaseException) -> str:
    """The message of an error, without line breaks."""
    return " ".join(str(error).split()) or type(error).__name__
