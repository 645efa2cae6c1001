"""Read a text file however an editor or a spreadsheet saved it."""

import codecs
import re
from contextlib import suppress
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
# Read as Western, other scripts give long runs of accented letters, or signs that nobody writes.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|[ƒ†‡ˆ‹›˜¤¦¨¬¯¶¸]|[a-z][¹³¥¼¾¿][a-z]")
_FOREIGN_WORD = re.compile(rb"(?<![A-Za-z])[A-Za-z]*+[\x80-\xff][\x40-\xff]*+")
# Hebrew is left out: a few words of Russian would pass for it.
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1255), 1256, 1257, 932, 949, 950, 936)]
_SAMPLE = 2**20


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
    """A code page can only be guessed. Only display text depends on it: keys are ASCII."""
    with suppress(UnicodeDecodeError):
        if not _NOT_WESTERN.search(western := raw.decode("cp1252")):
            return western
    from charset_normalizer import from_bytes

    # Among pages of ASCII, a few foreign words would not count.
    words = b" ".join(_FOREIGN_WORD.findall(raw[:_SAMPLE]))
    for match in from_bytes(words * (1 + 200 // (len(words) + 1)), cp_isolation=_CODE_PAGES):
        with suppress(UnicodeDecodeError):
            return raw.decode(match.encoding)
    return raw.decode("cp1252")
