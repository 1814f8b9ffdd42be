"""Bytes to text, for every reader of a text format."""

import codecs
import re

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = {"\ufeff": "", "\u200b": "", "\u2212": "-", "\u00a0": " ", "\u202f": " "}
# East Asian keyboards type wide forms of the ASCII characters, at a fixed distance from them.
_WIDE, _WIDE_OFFSET = re.compile("[\uff01-\uff5e]"), 0xFEE0


def _encoding(data: bytes) -> str | None:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    # In UTF-16 without a mark, every second byte of plain characters is zero.
    head = data[:400]
    for start, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start::2].count(0) > len(head) // 4 and 0 not in head[1 - start :: 2]:
            return name
    return None


def decode(data: bytes) -> str:
    """The text, with plain newlines, spaces, digits and minus signs."""
    encoding = _encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"the {encoding} text is cut off or damaged: {error.reason}") from None
        # Code pages agree on digits, and differ only in titles and comments.
        text = data.decode("latin-1")
    text = text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise ValueError("this is a binary file in none of the formats that jopes reads")
    for odd, plain in _LOOKALIKES.items():
        text = text.replace(odd, plain)
    text = _WIDE.sub(lambda wide: chr(ord(wide[0]) - _WIDE_OFFSET), text)
    if not text.strip():
        raise ValueError("the file is empty")
    return text
