"""Bytes into lines of text, and text from files made safe to show."""

import codecs

from difffilter.errors import InputError
from difffilter.recordings.code_pages import likeliest_code_page
from difffilter.recordings.options import option

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark or a zero in every second byte shows it."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[0:1024:2], content[1:1024:2]
    for low, high, encoding in ((even, odd, "utf-16-le"), (odd, even, "utf-16-be")):
        if high.count(0) > 0.6 * len(high) and low.count(0) < 0.05 * len(low):
            return encoding
    return None


def decode_lines(content: bytes, encoding: str | None, notes: list[str]) -> list[str]:
    """The lines of a text file, without line ends, byte-order mark or end-of-file padding."""
    known = wide_encoding(content) or ("utf-8" if content.startswith(codecs.BOM_UTF8) else encoding)
    try:
        text = content.decode(known or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8, cp1252, cp1251 or gbk.") from None
    except ValueError:
        if known:
            raise InputError(
                f"The text is not valid {known}. It is damaged, or needs another {option('encoding')}."
            ) from None
        guess = likeliest_code_page(content)
        notes.append(f"The text is not UTF-8. It was read as {guess}; if names look wrong, give --encoding.")
        text = content.decode(guess, errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x1a\0\r\n")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").split("\n")


def printable(text: str) -> str:
    """`text` on one line, without the control characters that a terminal would obey."""
    return "".join(char if char.isprintable() else " " for char in text).strip()


def quoted(text: str) -> str:
    """The start of `text`, quoted for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
