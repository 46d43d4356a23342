"""HTK's strings: optional quotes of either kind, backslash escapes, and bytes in octal."""

import re

from segjax.errors import InputError

QUOTED = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""  # a pattern to build others from

_ESCAPE = re.compile(r"((?:\\[0-3][0-7]{2})+)|\\(.)")


def unescape(text: str, origin: str, encoding: str | None = None) -> str:
    """Returns the string that `text` spells.

    A quote that is never closed, as in 'em, is a letter.
    """

    def plain(escape: re.Match[str]) -> str:
        octal, letter = escape.groups()
        try:
            return letter or bytes(int(n, 8) for n in octal.split("\\")[1:]).decode(code_page)
        except UnicodeError:
            raise InputError(
                f"{origin}: {text[:40]} is not {code_page.upper()} text; name its code page "
                "with --encoding"
            ) from None

    code_page = encoding or "utf-8"
    return _ESCAPE.sub(plain, text[1:-1] if re.fullmatch(QUOTED, text) else text)


def escape(text: str) -> str:
    """Returns `text` with no spaces or bare quotes, so that it is safe in quotes or
    outside them.
    """
    return "".join(map(_escaped, text))


def _escaped(letter: str) -> str:
    if letter in "\\\"'":
        return "\\" + letter
    if letter == " " or not letter.isprintable():
        return "".join(f"\\{byte:03o}" for byte in letter.encode(errors="replace"))
    return letter
