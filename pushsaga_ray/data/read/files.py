"""The Parquet or CSV files that a folder, a glob or a URI stands for. None is read here."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import quote, unquote, urlsplit

from pushsaga_ray import remote
from pushsaga_ray.data.read import image_folder
from pushsaga_ray.errors import InputError, counted, some
from pushsaga_ray.outputs import is_output
from pushsaga_ray.text import natural_key

if TYPE_CHECKING:
    from pyarrow.fs import FileInfo, FileSystem

_PARQUET = re.compile(r".*\.(parquet|parq|pq)", re.I)
_CSV = re.compile(r".*\.(csv|tsv)(\.(gz|bz2|xz|zst|lz4))?", re.I)
_UNMARKED = re.compile(r"(part-[\w-]+|\d{6,}_\d[\w-]*)(\.(txt|gz|bz2|xz|zst|lz4))*")
"""As Hive, Hadoop and Trino name their files, whatever the format."""
_MARKER = re.compile(
    r"_SUCCESS|_temporary|_(common_)?metadata|_(started|committed)_.*|\.DS_Store|\._.*|.*\.crc"
    r"|.*_\$folder\$|\.lock"
)
_TABLE_LOG = re.compile(r"_delta_log|\.hoodie|.*\.metadata\.json")
_HELD_OUT = re.compile(r"(^|[/=_.-])(test|val|valid|validation)([/_.-]|$)", re.I)


class File(NamedTuple):
    name: str
    """For messages."""
    system: "FileSystem"
    path: str
    relative: str
    """The path below the folder, or below the part of a glob that has no wildcard."""
    size: int


class Files(NamedTuple):
    origin: str
    files: list[File]
    is_parquet: bool
    notes: list[str]


def local(location: str) -> str:
    """A file:// URI as a path. Any other location stays as it is."""
    if not re.match("file://(localhost)?/", location):
        return location
    return unquote(urlsplit(location).path)


def is_glob(location: str) -> bool:
    return glob.has_magic(location) and not Path(location).expanduser().exists()


def is_table(name: str) -> bool:
    return bool(_PARQUET.fullmatch(name) or _CSV.fullmatch(name))


def is_marker(path: str) -> bool:
    """Such as the _SUCCESS that a writer leaves beside its files."""
    return bool(_MARKER.fullmatch(os.path.basename(path)))


def names_files(location: str) -> bool:
    """Whether this is a URI, a glob or a folder of tables: not one file, images or IDX files."""
    location = local(location)
    if remote.is_uri(location) or is_glob(location):
        return True
    folder = Path(location).expanduser()
    if not location.strip() or not folder.is_dir():
        return False
    names = [name for _, _, found in os.walk(folder, followlinks=True) for name in found]
    if any(fnmatchcase(name, "*-images?idx*") for name in names):
        return False
    tables = sum(is_table(name) or bool(_UNMARKED.fullmatch(name)) for name in names)
    return tables > sum(map(image_folder.is_image, names))


def is_read_with(folder: str, location: str) -> bool:
    """Whether the tables in a folder would count among those of a location without wildcards."""
    inner, outer = (canonical(place) for place in (folder, location))
    is_below = inner.is_relative_to(outer)
    return is_below and not any(map(_is_hidden, inner.relative_to(outer).parts))


def list_files(location: str) -> Files:
    location = local(location)
    origin = location.rstrip("/") or location
    if remote.is_uri(location):
        origin = remote.without_secrets(location).partition("?")[0]
    try:
        return _sorted_out(origin, _found(location, origin))
    except OSError as error:
        reason = remote.reason_of(error).replace(remote.with_brief_retries(location), origin)
        raise InputError(f"{origin} cannot be read: {reason}.") from None


def matching_uris(pattern: str) -> list[str]:
    """The files and folders that a URI names, with wildcards or without."""
    whole, mark, query = pattern.partition("?")
    base, names = split_glob(whole)
    if not names:
        return [pattern]
    depth = None if "**" in names else len(names)
    found = {"/".join(file.relative.split("/")[:depth]) for file in list_files(pattern).files}
    return [f"{base}/{quote(path)}{mark}{query}" for path in found]


def canonical(location: str) -> PurePath:
    """The form in which two locations are compared."""
    if remote.is_uri(location := local(location)):
        return PurePath(remote.without_secrets(location).partition("?")[0])
    return Path(location).expanduser().resolve()


def _is_hidden(name: str) -> bool:
    return name[0] in "._" and "=" not in name


def _found(location: str, origin: str) -> list[File]:
    from pyarrow import fs

    if remote.is_uri(location):
        whole, mark, query = location.partition("?")
        base, pattern = split_glob(whole)
        uri = remote.with_brief_retries(base.replace(" ", "%20") + mark + query)
        system, root = remote.interruptibly(
            lambda: fs.FileSystem.from_uri(uri), remote.ANSWER_SECONDS
        )
    else:
        base, pattern = split_glob(location) if is_glob(location) else (location, [])
        system, root = fs.LocalFileSystem(), str(Path(base).expanduser().absolute())
    root = root.rstrip("/")
    top = remote.interruptibly(lambda: system.get_file_info(root or "/"), remote.ANSWER_SECONDS)
    if top.is_file and not pattern:
        return [File(origin, system, root, top.base_name, top.size)]
    infos = remote.interruptibly(lambda: list(_matching(system, top, pattern))) if top.type else []
    if not infos:
        advice = " For one file a node on other hosts, use --shards." * bool(pattern)
        raise InputError(f"{origin}: no such file.{advice}")
    shown = split_glob(origin)[0] if pattern else origin
    by_path = {info.path[len(root) + 1 :]: info for info in infos}
    return [
        File(f"{shown}/{below}".removeprefix("./"), system, info.path, below, info.size)
        for below, info in sorted(by_path.items(), key=lambda item: (natural_key(item[0]), item[0]))
    ]


def split_glob(location: str) -> tuple[str, list[str]]:
    """The folder above the first wildcard, and the names from there on."""
    names = location.rstrip("/").split("/")
    first = next((i for i, name in enumerate(names) if glob.has_magic(name)), len(names))
    return "/".join(names[:first]) or ("/" if first else "."), names[first:]


def _matching(system: "FileSystem", at: "FileInfo", pattern: Sequence[str]) -> Iterator["FileInfo"]:
    """The files that match, and all that lie in a folder that does."""
    from pyarrow.fs import FileType

    if at.type != FileType.Directory:
        yield from [at] * (not pattern or list(pattern) == ["**"])
    elif not pattern:
        yield from (info for info in _below(system, at, True) if info.type != FileType.Directory)
    else:
        if pattern[0] == "**" and pattern[1:]:
            yield from _matching(system, at, pattern[1:])
        for info in _below(system, at, False):
            if _TABLE_LOG.fullmatch(info.base_name):
                yield from _matching(system, info, [])
            elif info.base_name == pattern[0] or fnmatchcase(info.base_name, pattern[0]):
                yield from _matching(system, info, pattern if pattern[0] == "**" else pattern[1:])


def _below(system: "FileSystem", folder: "FileInfo", recursive: bool) -> list["FileInfo"]:
    """With the links that lead nowhere, which pyarrow passes over. They have no size."""
    from pyarrow.fs import FileInfo, FileSelector, FileType

    infos: list[FileInfo] = system.get_file_info(FileSelector(folder.path, recursive=recursive))
    if system.type_name == "local":
        folders = [folder, *(i for i in infos if recursive and i.type == FileType.Directory)]
        paths = (path for info in folders for path in Path(info.path).iterdir())
        infos += [FileInfo(str(path), FileType.File) for path in paths if not path.exists()]
    return infos


def _sorted_out(origin: str, found: Sequence[File]) -> Files:
    parquet: list[File] = []
    csv: list[File] = []
    others: dict[str, list[str]] = defaultdict(list)
    exists = cache(lambda path: bool(found[0].system.get_file_info(path).type))
    for file in found:
        names, is_named = file.relative.split("/"), file.name == origin
        if log := next(filter(_TABLE_LOG.fullmatch, names), None):
            raise InputError(
                f"{origin} is a Delta, Hudi or Iceberg table (it has {log}), whose files may hold "
                "deleted rows. Read it with Ray Data, and pass the Dataset."
            )
        if not is_named and any(map(_MARKER.fullmatch, names)):
            continue
        if not is_named and any(map(_is_hidden, names)):
            others["hidden"].append(file.relative)
        elif not origin.endswith(f"/{names[-1]}") and not is_named and is_output(file.path, exists):
            others["the results of a run"].append(file.relative)
        elif not (is_named or is_table(names[-1]) or _UNMARKED.fullmatch(names[-1])):
            others["neither Parquet nor CSV"].append(file.relative)
        elif file.size is None:
            raise InputError(f"{file.name}: no such file.")
        elif _is_parquet(file):
            parquet.append(file)
        elif file.size:
            csv.append(file)
        else:
            others["empty"].append(file.relative)
    if parquet and csv:
        raise InputError(
            f"{origin} holds both Parquet ({parquet[0].relative}) and CSV ({csv[0].relative}), "
            "which may be the same rows. Choose one kind with a glob, such as '*.parquet'."
        )
    notes = [
        f"left out {counted(len(names), 'file')} as {why}: {some(names, 4)}."
        for why, names in others.items()
    ]
    if not (files := parquet or csv):
        why = f": {notes[0]}" if notes else "."
        raise InputError(f"{origin} holds no Parquet or CSV file with rows{why}")
    held_out = [file.relative for file in files if _HELD_OUT.search(file.relative)]
    if 0 < len(held_out) < len(files):
        notes.append(f"all its files are one table, also {some(held_out, 3)} (see --test-data).")
    return Files(origin, files, bool(parquet), notes)


def _is_parquet(file: File) -> bool:
    if is_table(file.path) or file.size < 4:
        return bool(_PARQUET.fullmatch(file.path))
    with file.system.open_input_file(file.path) as stream:
        return bool(stream.read(4) == b"PAR1")
