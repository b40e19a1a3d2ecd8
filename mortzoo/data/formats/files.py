"""From a path to bytes, and from bytes to text."""

import bz2
import codecs
import gzip
import importlib
import io
import lzma
import re
import zlib
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import IO, Any

from mortzoo._errors import InputError
from mortzoo.data import limits
from mortzoo.data.text import MORTALITY, SEXES, how, is_total, key

PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ\x00": lzma}
# UTF-32 comes first because its little-endian mark starts with UTF-16's.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
STRAY_BYTE = re.compile(r"[\udc80-\udcff]")
CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1258), 932, 949, 950)] + ["gb18030"]
_SHORT = 200
_CYRILLIC_WORDS = re.compile(rb"(?:[\xa8\xc0-\xdf]?[\xb8\xe0-\xff]++(?![\x80-\xff])|[^A-Za-z\x80-\xff])+")


def load(source: str | PathLike[str] | IO[Any], name: str) -> bytes:
    """The content of a file, unpacked if it is gzip, bzip2 or xz."""
    try:
        if isinstance(source, str | PathLike):
            path = Path(source).expanduser()
            limits.require_within(path.stat().st_size, limits.FILE_BYTES, name, "bytes")
            with path.open("rb") as stream:
                content = _read_at_most(stream, limits.FILE_BYTES, name)
        else:
            content = _read_at_most(source, limits.FILE_BYTES, name)
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror or error}.") from error
    if packer := _packer(content):
        try:
            content = _read_at_most(
                packer.open(io.BytesIO(content)), limits.UNPACKED_BYTES, f"{name}, unpacked,"
            )
        except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
            raise InputError(f"{name} is damaged and cannot be unpacked: {error}.") from error
        if _packer(content):
            raise InputError(f"{name} is compressed twice; unpack it first.")
    if not content.strip():
        raise InputError(f"{name} is empty.")
    return content


def _packer(content: bytes) -> Any:
    return next((packer for magic, packer in PACKERS.items() if content.startswith(magic)), None)


def _read_at_most(stream: IO[Any], limit: int, what: str) -> bytes:
    # Pipes and compressed streams do not tell their size beforehand.
    content = io.BytesIO()
    while chunk := stream.read(1 << 20):
        content.write(chunk.encode() if isinstance(chunk, str) else chunk)
        limits.require_within(content.tell(), limit, what, "bytes")
    return content.getvalue()


def decode(content: bytes, name: str, encoding: str | None) -> tuple[str, str | None]:
    """The text, and the code page if that had to be detected."""
    marked = next((codec for mark, codec in MARKS.items() if content.startswith(mark)), None)
    known = encoding or marked or _unmarked_utf16(content)
    detected = None
    try:
        text = content.decode(known or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Examples: utf-8, utf-16, cp1252.") from None
    except UnicodeError as error:
        if known:
            raise InputError(f"{name} is not valid {known}: {error}.") from error
        text, detected = _detect(content.removeprefix(codecs.BOM_UTF8), name)
    if re.search(r"[\x01-\x08\x0e-\x19]", text[:4096]):
        raise InputError(
            f"{name} is not a text table, a workbook, an XTbML table, or an R, Stata or Parquet file."
        )
    # Old exports pad with NUL and end with Ctrl-Z.
    return text.replace("\ufeff", "").replace("\0", " ").rstrip("\x1a"), detected


def _unmarked_utf16(content: bytes) -> str | None:
    head = content[:2000]
    for codec, high_bytes in {"utf-16-le": head[1::2], "utf-16-be": head[::2]}.items():
        if high_bytes.count(0) > 0.7 * len(high_bytes) and head.count(0) < 0.55 * len(head):
            return codec
    return None


def _detect(content: bytes, name: str) -> tuple[str, str]:
    text = content.decode("utf-8", errors="surrogateescape")
    foreign = re.findall(r"[^\x00-\x7f]", text[:2_000_000])
    if sum(bool(STRAY_BYTE.match(letter)) for letter in foreign) < len(foreign) / 4:
        # A UTF-8 file that someone edited under a Windows code page.
        mended = STRAY_BYTE.sub(lambda stray: bytes([ord(stray[0]) & 0xFF]).decode("cp1252", "replace"), text)
        return mended, "utf-8 mixed with cp1252"
    code_page = _code_page(content, name)
    return content.decode(code_page, errors="replace"), code_page


def _code_page(content: bytes, name: str) -> str:
    from charset_normalizer import from_bytes

    # Rows of digits carry no evidence, and would drown the few words that do.
    words = dict.fromkeys(
        word for word in re.split(rb"[\r\n,;\t]", content[:2_000_000]) if not word.isascii()
    )
    sample = b" ".join(words)[:20_000]
    known = {
        page: _known_words(sample.decode(page, errors="replace")) for page in ("cp1252", "cp1250", "cp1251")
    }
    if known[page := max(known, key=lambda page: known[page])] > known["cp1252"]:
        return page
    # Lone high bytes are accents, dashes and no-break spaces: too little for the detector to go on.
    if not re.search(rb"[\x80-\xff]{2}", sample):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=CODE_PAGES, threshold=1.0).best()
    if best is None:
        raise InputError(
            f"{name} is not text in a known encoding. If it is text, pass {how('encoding', 'NAME')}."
        )
    # A few Cyrillic words are valid in the East Asian pages too, but only by chance would those look like words.
    if (
        len(sample) < _SHORT
        and _CYRILLIC_WORDS.fullmatch(sample)
        and best.encoding not in ("cp1253", "cp1255")
    ):
        return "cp1251"
    return "cp1252" if "cp1252" in best.could_be_from_charset else best.encoding


def _known_words(text: str) -> int:
    return sum(
        not word.isascii() and (word in SEXES or word in MORTALITY or is_total(word))
        for word in map(key, text.split())
    )


def optional(package: str, purpose: str) -> ModuleType:
    """Import a package of the `io` extra."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise InputError(
            f"Reading {purpose} needs {package}: install mortzoo with its io extra, or pip install {package}."
        ) from error
