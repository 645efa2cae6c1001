"""Read a text file however an editor or a spreadsheet saved it."""

import codecs
from pathlib import Path

from scanrig.core.errors import InputError

MAX_BYTES = 16 * 2**20

# The UTF-32 marks begin with the UTF-16 ones, so they go first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, max_bytes: int = MAX_BYTES) -> str:
    """A file's text, with plain newlines and no byte-order mark."""
    try:
        with path.open("rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    if len(raw) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes / 2**20:g} MiB")
    try:
        text = _decode(raw)
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file, or it is damaged; save it as UTF-8")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    head = raw[:400]
    if head.count(0) > len(head) // 4:
        return raw.decode("utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        patched = raw.decode("utf-8", errors="replace")
    # UTF-8 with a stray byte or two is still UTF-8; a code page would garble all its other marks.
    damaged = patched.count("\ufffd")
    marks = len(patched) - len(patched.encode("ascii", errors="ignore"))
    return patched if marks > 2 * damaged else _decode_code_page(raw)


def _decode_code_page(raw: bytes) -> str:
    from charset_normalizer import from_bytes

    # A few marks such as ° fit many code pages equally well. Among those the Western one is by
    # far the likeliest, and only display text can come out wrong: keys and numbers are ASCII.
    matches = from_bytes(raw)
    best = matches.best()
    if best is None or any("cp1252" in match.could_be_from_charset for match in matches):
        return raw.decode("cp1252")
    return str(best)
