"""Reads a file's bytes, and decodes them whatever their encoding."""

import codecs
import re
import unicodedata
from pathlib import Path

from valleyfill.errors import InputError, did_you_mean
from valleyfill.inputs.size_limits import MAX_FILE_BYTES, refuse_above

# UTF-32's little-endian byte-order mark begins with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "cp949", "cp950", "gb18030"]


def read_bytes(path: Path, limit_bytes: int = MAX_FILE_BYTES) -> bytes:
    try:
        if not path.exists():
            nearby = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
            raise InputError(f"no such file{did_you_mean(path.name, nearby)}", path)
        if not path.is_file():
            raise InputError("this is a folder or a device, not a file", path)
        refuse_above(limit_bytes, path.stat().st_size, "bytes", path)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from error


def decode(data: bytes, path: Path, encoding: str | None = None) -> tuple[str, str | None]:
    """Return the text, and the name of its encoding if that had to be guessed."""
    encoding = encoding or _detect_unicode(data)
    guess = None
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding:
            raise InputError(f"this is not {encoding} text, or it is cut short", path) from error
        text, guess = _decode_legacy(data)
    if text.count("\0", 0, 4096) > 4:
        raise InputError("this is not a text file", path)
    # macOS stores an accent as a separate character. Normalizing makes names match in either form.
    return unicodedata.normalize("NFC", text.lstrip("\ufeff")), guess


def _detect_unicode(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Without a byte-order mark, UTF-16 is recognized by the zero byte beside each ASCII character.
    even, odd = data[0:2000:2], data[1:2000:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 10:
            return encoding
    return None


def _decode_legacy(data: bytes) -> tuple[str, str]:
    """Encoding detectors often fail on nearly pure ASCII, so the most common cases are tried first."""
    as_utf8 = data.decode("utf-8", "surrogateescape")
    invalid_bytes = len(re.findall("[\udc80-\udcff]", as_utf8))
    if len(re.findall("[^\0-\x7f]", as_utf8)) >= 3 * invalid_bytes:
        repaired = re.sub("[\udc80-\udcff]", lambda stray: chr(ord(stray[0]) - 0xDC00), as_utf8)
        return repaired, "UTF-8 with stray Latin-1 bytes"
    # Western European text has single bytes above 127. Other scripts have long runs of them.
    if re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", data):
        from charset_normalizer import from_bytes

        words = b" ".join(re.findall(rb"[^\s,;]{0,20}[\x80-\xff][^\s,;]*", data[: 2**20]))
        if best := from_bytes(words, cp_isolation=_CODE_PAGES).best():
            return data.decode(best.encoding, "replace"), best.encoding
    return data.decode("cp1252", "replace"), "cp1252"
