"""From a file to its bytes, and from bytes to lines of text."""

import codecs
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

from .names import fold
from .table import MAX_BYTES

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as .xlsx or CSV",
    b"\x89HDF": "NetCDF or HDF5; pass xarray.open_dataset(path)",
    b"CDF\x01": "NetCDF; pass xarray.open_dataset(path)",
    b"CDF\x02": "NetCDF; pass xarray.open_dataset(path)",
    b"\x1f\x8b": "compressed; unpack it first",
    b"%PDF": "a PDF; save the table as CSV",
}
_CODE_PAGES = ("cp1252", "mac_roman", "cp1250", "cp1251", "cp1253", "cp850", "cp932", "gbk", "cp949", "big5")
_ESCAPED_BYTE_AS_CP1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def read_bytes(source: str | os.PathLike[str] | IO[Any]) -> bytes | str:
    try:
        if isinstance(source, str | os.PathLike):
            with Path(source).expanduser().open("rb") as file:
                content = file.read(MAX_BYTES + 1)
        else:
            content = source.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot read the file: {error.strerror or error}") from error
    if len(content) > MAX_BYTES:
        raise ValueError(f"the file is over the limit of {MAX_BYTES // 10**6} MB; pass only the part to fit")
    return content


def decode(content: bytes, encoding: str | None, wanted: Sequence[str]) -> tuple[str, bool]:
    """The text, and whether its code page had to be assumed."""
    for signature, advice in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise ValueError(f"the file is {advice}")
    if encoding := encoding or _marked_encoding(content):
        try:
            return content.decode(encoding), False
        except LookupError:
            raise ValueError(f"encoding={encoding!r} is not a known text encoding") from None
        except UnicodeDecodeError as error:
            raise ValueError(f"byte {error.start} is not {encoding!r}; pass the file's encoding=") from None
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", content[:4096])) > 4 + len(content[:4096]) // 20:
        raise ValueError("the file is not text; save it as CSV or .xlsx, or pass its encoding=")
    try:
        return content.decode("utf-8"), False
    except UnicodeDecodeError:
        return _decode_legacy(content, wanted)


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # In UTF-16 without a mark, every other byte of a digit or a separator is zero.
    even, odd = content[0:4096:2], content[1:4096:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 10:
            return encoding
    return None


def _decode_legacy(content: bytes, wanted: Sequence[str]) -> tuple[str, bool]:
    # A code page that spells the names asked for is the file's own.
    if telling := [fold(name) for name in wanted if not name.isascii()]:
        for page in _CODE_PAGES:
            start = fold(content[:200_000].decode(page, "replace"))
            if all(name in start for name in telling):
                return content.decode(page, "replace"), False
    return content.decode("utf-8", "surrogateescape").translate(_ESCAPED_BYTE_AS_CP1252), True


def split_lines(text: str) -> list[str]:
    # Not str.splitlines, which also breaks at characters that editors show within a line.
    text = re.sub("[\ufeff\u200b\x00\x1a]", "", text)
    return re.split(r"\r\r\n|\r\n|\r|\n", text)
