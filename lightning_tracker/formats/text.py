"""Text files as editors and spreadsheets save them."""

import codecs
import re
from pathlib import Path

from lightning_tracker.errors import InputError

MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))


def read_lines(path: Path, numeric: bool = True) -> list[str]:
    """The lines of a file in UTF-8 or UTF-16, with any line ending.

    A `numeric` file may be in a code page too: which one is a guess, but its digits are the same in all.
    """
    if not path.is_file():
        raise InputError(f"{path}: no such file.")
    data = path.read_bytes()
    encoding = next((name for mark, name in MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data.count(0) > len(data) / 3:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not numeric:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"{path}, line {line}: not Unicode. Save the file as UTF-8.") from error
        text = data.decode("cp1252", errors="replace")
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path} is not a text file.")
    text = text.rstrip("\0\x1a").replace("\ufeff", "").replace("\u2212", "-").replace("\xa0", " ")
    return re.split("\r*\n|\r", text) if "\r" in text else text.split("\n")
