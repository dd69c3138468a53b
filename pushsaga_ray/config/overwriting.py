"""Saving into a folder must not cost the rows that are read from it."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from pushsaga_ray.config.settings import Settings
from pushsaga_ray.data.read import files, sources
from pushsaga_ray.errors import InputError
from pushsaga_ray.storage.folder import Folder


def require_rows_spared(s: Settings, folder: Folder, names: Iterable[str]) -> None:
    """`names` are the files and folders that would be replaced."""
    if replaced := [files.canonical(f"{folder}/{name}") for name in names if folder.has(name)]:
        for file in _files_of_rows(s, folder):
            if any(map(files.canonical(file).is_relative_to, replaced)):
                raise InputError(
                    f"{file} holds rows of this run, and saving in {folder} would replace it. "
                    "Choose another --out."
                )


def _files_of_rows(s: Settings, folder: Folder) -> Iterator[str]:
    """Only a place around the folder is listed. Any other may be out of the driver's reach."""
    shards = sources.shard_paths(s.shards).values() if s.has_site_files else ()
    for place in (s.data, s.test_data, *shards):
        if isinstance(place, str | Path) and not sources.is_named(place):
            yield str(place)
            top = files.canonical(files.split_glob(str(place))[0])
            if files.canonical(str(folder)).is_relative_to(top) and sources.names_files(place):
                yield from (file.name for file in files.list_files(str(place)).files)
