"""Text as people save it: every text file is opened here, whatever its encoding and packing."""

import bz2
import codecs
import functools
import gzip
import io
import lzma
import re
import tomllib
import unicodedata
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from pushsaga_ray.arrays import Json
from pushsaga_ray.errors import InputError, reason

_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 9)},
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
SEVEN_BIT = ("iso2022", "hz", "utf-7", "unicode-escape", "raw-unicode-escape")
"""How the names of those encodings begin whose files look like ASCII."""
_DECLARATION = re.compile(rb"(?im)^(?:#|%|//).*?(?:coding|charset) ?[:=] *[\"']?([-\w.]+)")
UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
_OTHER_SCRIPTS = ["cp1251", "cp932", "gb18030", "cp949", "big5", "cp1253", "cp1255", "cp1256"]


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """Open a file, unpacking gzip, bz2 or xz. A failure to read becomes an `InputError`."""
    try:
        with path.open("rb") as file:
            head = file.read(8)
        opener = next((f for magic, f in _UNPACKERS.items() if head.startswith(magic)), open)
        with opener(path, "rb") as file:
            yield file
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise InputError(
            f"{path} is truncated or corrupt ({reason(error)}). Copy it again."
        ) from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None


@contextmanager
def open_text(path: Path, code_page: str | None = "cp1252") -> Iterator[IO[str]]:
    """Open a text file with any line ending: in Unicode if it is, and else in `code_page`."""
    with open_encoded(path, encoding_of(path, code_page)) as file:
        yield file


@contextmanager
def open_encoded(path: Path, encoding: str) -> Iterator[IO[str]]:
    with open_bytes(path) as file:
        try:
            yield io.TextIOWrapper(file, encoding)
        except UnicodeError as error:
            raise InputError(
                f"{path} is not {encoding} text ({reason(error)}). Save it as UTF-8, or set "
                "--encoding."
            ) from None


def encoding_called(name: str) -> str:
    """Python's own name for an encoding."""
    try:
        io.TextIOWrapper(io.BytesIO(), name)
    except LookupError:
        raise InputError(
            f"Unknown --encoding {name!r}. Give a name such as cp1252, cp1251, shift_jis or gbk."
        ) from None
    return codecs.lookup(name).name


def declared_code_page(path: Path) -> str | None:
    """By a byte order mark, or by a comment such as `# coding: latin-1` in the first two lines."""
    with open_bytes(path) as file:
        head = file.readline(500) + file.readline(500)
    if head.startswith("\ufeff".encode("gb18030")):
        return "gb18030"
    found = _DECLARATION.search(head)
    try:
        name = encoding_called(found[1].decode()) if found else None
    except InputError:
        return None
    return None if name in (*UNICODE, "ascii") else name


def encoding_of(path: Path, code_page: str | None) -> str:
    """One of `UNICODE`, or else `code_page`, which is guessed if it is None."""
    with open_bytes(path) as file:
        chunk = file.read(2000)
        for mark, encoding in _MARKS:
            if chunk.startswith(mark):
                return encoding
        if code_page and code_page.startswith(("utf-16-", "utf-32-")) and 0 in chunk:
            return code_page
        even, odd = chunk[0::2].count(0), chunk[1::2].count(0)
        if code_page in ("utf-16", "utf-32") and even + odd:  # The zeros show the order of bytes.
            is_big = even > odd if code_page == "utf-16" else chunk[0] == chunk[1] == 0
            return f"{code_page}-{'be' if is_big else 'le'}"
        if abs(even - odd) > len(chunk) / 4:
            return "utf-16-be" if even > odd else "utf-16-le"
        if even + odd:
            raise InputError(f"{path} is not a text file. Save it as CSV, in UTF-8.")
        if code_page and code_page.startswith(SEVEN_BIT) and chunk.isascii():
            return code_page
    foreign = _lines_not_utf8(path, strict=code_page in (None, "cp1252"))
    return "utf-8" if not foreign else code_page or _guess(b"".join(foreign))


def _lines_not_utf8(path: Path, strict: bool) -> list[bytes]:
    """The first of them. A file that is mostly UTF-8 would be garbled either way: it is refused."""
    good = bad = first = 0
    foreign: list[bytes] = []
    with open_bytes(path) as file:
        if all(chunk.isascii() for chunk in iter(lambda: file.read(1 << 20), b"")):
            return []
        file.seek(0)
        for number, line in enumerate(file, 1):
            if not line.isascii():
                try:
                    good += bool(line.decode())
                except UnicodeDecodeError:
                    bad, first = bad + 1, first or number
                    foreign += [line[:10_000]] * (bad <= 500)
    if strict and good >= bad > 0:
        raise InputError(f"{path}, line {first} is not UTF-8, as the others are. Type it again.")
    return foreign


def _guess(sample: bytes) -> str:
    """Western text has its accents one by one among plain letters. Other scripts come in runs."""
    runs = re.findall(rb"[\x80-\xff]+", sample)
    is_western = 2 * sum(len(run) == 1 for run in runs) >= len(runs)
    if is_western and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"[A-Za-z]*[\x80-\xff][\x40-\xff]*", sample))
    best = from_bytes(words, cp_isolation=["cp1250"] if is_western else _OTHER_SCRIPTS).best()
    return best.encoding if best else "cp1252"


def read_toml(path: Path) -> Json:
    """Read a TOML file. Keys may be in any letter case, with hyphens or underscores."""
    with open_text(path) as file:
        # Text from a web page has no-break spaces around the equals sign.
        text = re.sub(
            r"(?m)^[\w\xa0 -]+=[\xa0 ]*", lambda m: m[0].replace("\xa0", " "), file.read()
        )
        try:
            return _plain_keys(tomllib.loads(text), path)
        except tomllib.TOMLDecodeError as error:
            advice = (
                "Text goes in straight quotes, and a path with backslashes in single quotes."
                if suffix(path) == ".toml"
                else f"If it holds rows, not settings, write --data {path}."
            )
            raise InputError(f"{path} is not valid TOML: {error}. {advice}") from None


def _plain_keys(table: Json, path: Path) -> Json:
    plain: Json = {}
    for key, value in table.items():
        name = key.strip().lower().replace("-", "_")
        if name in plain:
            raise InputError(f"{path} sets {name!r} twice. Keep one.")
        plain[name] = value
    return plain


def suffix(path: Path) -> str:
    """The ending that tells a file's format: `.csv` for `a.CSV.gz`."""
    return Path(re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())).suffix


def stem(path: Path) -> str:
    """A file's name without its format and packing: `a` for `a.csv.gz`."""
    return Path(re.sub(r"\.(gz|bz2|xz)$", "", path.name, flags=re.IGNORECASE)).stem


def tidy(name: str) -> str:
    """A name without stray white space."""
    return " ".join(unicodedata.normalize("NFC", name).replace("\ufeff", "").split())


@functools.lru_cache(4096)
def fold(name: str) -> str:
    """The form in which names are compared: white space and letter case do not count."""
    return tidy(name).casefold()


def natural_key(name: str) -> list[tuple[int, str]]:
    """A sort key that puts site2 before site10."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [(int(part), "") if i % 2 else (-1, part) for i, part in enumerate(parts)]


def inert(value: object) -> object:
    """A CSV cell that a spreadsheet shows as text and does not run as a formula."""
    is_formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if is_formula else value
