"""Text files as editors and spreadsheets save them."""

import codecs
import re
from pathlib import Path

from lightning_tracker.errors import InputError

BYTE_ORDER_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))


def read_lines(path: Path, numeric: bool = True) -> list[str]:
    """The lines of a file in UTF-8 or UTF-16, with any line ending.

    A `numeric` file may be in a code page too: which one is a guess, but its digits are the same in all.
    """
    if not path.is_file():
        raise InputError(f"{path}: no such file.")
    data = path.read_bytes()
    encoding = _detect_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not numeric:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"{path}, line {line}: not Unicode. Save the file as UTF-8.") from error
        text = data.decode("cp1252", errors="replace")
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path} is not a text file.")
    # Padding and the end-of-file mark of DOS are dropped; a typographic minus and a no-break space become plain.
    text = text.rstrip("\0\x1a").replace("\ufeff", "").replace("\u2212", "-").replace("\xa0", " ")
    return re.split("\r*\n|\r", text) if "\r" in text else text.split("\n")


def _detect_encoding(data: bytes) -> str:
    for mark, encoding in BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16, every other byte of ASCII text is 0.
    if data.count(0) > len(data) / 3:
        return "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    return "utf-8-sig"
