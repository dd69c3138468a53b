"""From whatever the user gave as data to tables."""

import glob
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np

from pushsaga_ray import remote
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.read import files, image_folder, images
from pushsaga_ray.data.read.in_memory import from_arrays, from_dataset, is_frame
from pushsaga_ray.data.read.pieces import Listing
from pushsaga_ray.data.table import Split, Table
from pushsaga_ray.errors import InputError, NoRows, unknown
from pushsaga_ray.outputs import holds_only_outputs
from pushsaga_ray.text import natural_key, stem


def is_named(source: object) -> TypeGuard[str]:
    return isinstance(source, str) and source.strip().lower() in images.NAMES


def names_files(source: object) -> bool:
    """Whether the source is a folder of tables, a glob or a URI."""
    is_path = isinstance(source, str | Path) and not is_named(source)
    return is_path and files.names_files(str(source))


def read(source: object, options: ReadOptions) -> Split:
    if isinstance(source, Table):
        return source, None
    if names_files(source):
        from pushsaga_ray.data.read.listing import listing_of

        source = listing_of(str(source), options.drop)
    if isinstance(source, Listing):
        return _read_whole(source, options), None
    if is_named(source):
        return images.read_named(source.strip().lower())
    if isinstance(source, str) and not source.strip():
        raise InputError("The name of the data is empty. Give a data set, a file or a folder.")
    if isinstance(source, str | Path):
        return _read_path(Path(files.local(str(source))).expanduser(), options)
    source = _collected(source)
    if any(kind.__name__ == "Dataset" for kind in type(source).__mro__):
        if options.lazy:
            from pushsaga_ray.torch.data.datasets import read_dataset

            return read_dataset(source, options), None
        return from_dataset(source, options), None
    if is_frame(source):
        from pushsaga_ray.data.read.frames import from_frame

        return from_frame(source, "the DataFrame", options), None
    if not options.labelled:
        return _read_arrays(source, None, "X", options), None
    if isinstance(source, tuple | list) and len(source) in (2, 4) and source[1] is not None:
        train = _read_arrays(source[0], source[1], "the data", options)
        if len(source) == 2:
            return train, None
        return train, _read_arrays(source[2], source[3], "the test data", like(train, options))
    raise InputError(
        "data is a name, a path, (X, y), (X, y, X_test, y_test), a DataFrame or a torch Dataset; "
        f"got {type(source).__name__}."
    )


def like(train: Table, options: ReadOptions) -> ReadOptions:
    """The options for test rows: those of the training rows, with all that was guessed there."""
    is_lazy = train.items is not None
    options = replace(options, lazy=is_lazy, shape=train.shape, augment=False)
    options = options if is_lazy else replace(options, target=train.target)
    if not options.rules.guesses or train.kind != "table":
        return options
    columns = {train.target or "": train.labels} | train.columns
    spelled = [name for name, c in columns.items() if c and (c.words or c.is_category)]
    return replace(
        options,
        categorical=(*options.categorical, *spelled),
        declared=tuple(name for name, c in train.columns.items() if c.is_category),
        header=options.header if train.has_header else False,
        encoding=train.encoding or options.encoding,
        borrows_encoding=bool(train.encoding),
        expected=tuple(train.columns) if train.has_header else (),
    )


def shard_paths(patterns: str | Sequence[str]) -> dict[str, str]:
    """Each site's name and file. A path without wildcards need not exist on this host."""
    paths: list[str] = []
    for pattern in map(files.local, [patterns] if isinstance(patterns, str) else patterns):
        if remote.is_uri(pattern):
            paths += files.matching_uris(pattern)
            continue
        path = Path(pattern).expanduser().absolute()
        is_glob = glob.has_magic(pattern) and not path.exists()
        found = glob.glob(str(Path(pattern).expanduser())) if is_glob else [str(path)]
        if is_glob and glob.has_magic(path.name):
            found = [n for n in found if not (files.is_marker(n) or holds_only_outputs(Path(n)))]
        if not found:
            raise InputError(f"--shards {pattern!r} matches no file.")
        paths += [str(Path(n).absolute()) for n in found]
    paths.sort(key=natural_key)
    plain = [
        Path(remote.without_secrets(p).partition("?")[0] if remote.is_uri(p) else p) for p in paths
    ]
    for names in ([stem(path) for path in plain], [path.parent.name for path in plain]):
        if len(set(names)) == len(paths) > 0:
            return dict(zip(names, paths, strict=True))
    raise InputError("Each shard needs a name of its own: its file's, or else its folder's.")


def _read_whole(listing: Listing, options: ReadOptions) -> Table:
    from pushsaga_ray.data.read.joined import read_part

    if (table := read_part(listing.whole(), options)) is None:
        raise NoRows(f"{listing.origin} has no rows.")
    return table


def _read_path(path: Path, options: ReadOptions) -> Split:
    if image_folder.holds_images(path) or (image_folder.is_image(path.name) and path.exists()):
        return image_folder.read_images(path, options)
    if path.is_dir():
        return images.read_idx_folder(path)
    if not path.exists() and not path.suffix and len(path.parts) == 1:
        raise unknown("data set or file", str(path), images.NAMES)
    from pushsaga_ray.data.read.formats import read_file

    return read_file(path, options)


def _collected(source: object) -> object:
    if not type(source).__module__.startswith("pyarrow"):
        return source
    from pushsaga_ray.data.read.arrow_types import collected

    return collected(source)


def _read_arrays(X: Any, y: Any, origin: str, options: ReadOptions) -> Table:
    X = _collected(X)
    if not (options.lazy and _has_parts(X, y, options)):
        return from_arrays(X, y, origin, options)
    from pushsaga_ray.torch.data.datasets import Columns, read_dataset

    return read_dataset(Columns(X, y), replace(options, target=None), origin)


def _has_parts(X: object, y: Any, options: ReadOptions) -> bool:
    """Whether X is several inputs of a module: a dict, or a tuple of arrays that are no rows."""
    if not isinstance(X, tuple):
        return isinstance(X, Mapping)
    return bool(options.layout[0] == "tuple" if y is None else np.shape(y)[:1] != (len(X),))
