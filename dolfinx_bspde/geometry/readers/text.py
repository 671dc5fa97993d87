"""Decodes text files as editors on any system save them."""

import codecs

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


def has_mark(content: bytes) -> bool:
    """Whether a byte-order mark comes first."""
    return any(content.startswith(mark) for mark, _ in _MARKS)


def decode(content: bytes) -> str:
    """The text, with Unix line ends."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:  # Only names and comments can be affected.
        text = content.decode(encoding if has_mark(content) else "cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
