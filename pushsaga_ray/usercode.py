"""The user's own code: finding what `package.module:name` names, and taking it to other hosts."""

import contextlib
import hashlib
import importlib
import importlib.util
import os
import re
import stat
import sys
import sysconfig
import tempfile
import traceback
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pushsaga_ray.errors import InputError, PushSagaError, RunError

Keywords = dict[str, Any]
"""Keyword arguments: a user's options before they are checked, or those of a library's call."""

_SPEC = re.compile(r"[\w./-]+:[^\W\d]\w*")
_SETTINGS_FILES = (".json", ".toml", ".yaml", ".yml")
_LARGEST_SETTINGS_FILE = 100_000
_LIBRARIES = (
    *(sysconfig.get_path(name) + os.sep for name in ("stdlib", "scripts")),
    os.path.dirname(__file__) + os.sep,
    "<",  # frozen modules, and code that has no file
)


def imported(spec: str, option: str) -> Any:
    """What `package.module:name` or `folder/file.py:name` names, given as the flag `option`."""
    path, _, name = spec.partition(":")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return getattr(importlib.import_module(path.removesuffix(".py").replace("/", ".")), name)
    except PushSagaError:
        raise
    except Exception as error:
        own = [f for f in traceback.extract_tb(error.__traceback__) if _is_users(f.filename)]
        where = f" ({own[-1].filename}, line {own[-1].lineno})" if len(own) else ""
        raise InputError(
            f"{option} {spec} cannot be imported{where}: {type(error).__name__}: {error}"
        ) from None


@dataclass(frozen=True)
class Shipment:
    """The folders of the user's modules. Unpickling it makes them importable in that process."""

    folders: dict[str, dict[str, bytes]]
    """For each entry of `sys.path`, its files by their relative paths."""

    @classmethod
    def for_options(cls, values: Iterable[object]) -> "Shipment":
        """Empty, unless one of these options' values is, or names, code."""
        code = [v for v in values if not isinstance(v, str) or _SPEC.fullmatch(v)]
        for spec in (value for value in code if isinstance(value, str)):
            with contextlib.suppress(PushSagaError):  # whoever needs it will say so
                imported(spec, "")
        items = [v for value in code if isinstance(value, tuple) for v in value[:1]]
        plain = int, float, str, list, tuple, dict, type(None)
        if not any(isinstance(value, str) for value in code) and all(
            isinstance(value, plain) for value in code + items
        ):
            return cls({})
        return cls({str(root): _files(root, used) for root, used in _loaded().items()})

    def __reduce__(self) -> tuple[object, ...]:
        return _installed, (self.folders,)


def unsendable(error: BaseException) -> InputError:
    """The error for an object that does not pickle."""
    while error.__cause__ is not None:
        error = error.__cause__
    return InputError(
        f"An object among the options cannot be sent to other processes: {error}. Leave open "
        "files, locks and the like out of it, or train with `run` and --actors none."
    )


def temporary_path(name: str) -> Path:
    """Short enough for the sockets below it, whose paths are limited to about 100 bytes."""
    parent = tempfile.gettempdir()
    return Path(parent if len(os.fsencode(parent)) < 50 or os.name != "posix" else "/tmp") / name


def own_folder(purpose: str) -> Path:
    """The private folder that all of this user's runs share for one purpose."""
    return private_folder(f"pushsaga-{purpose}-{os.getuid() if os.name == 'posix' else 0}")


def private_folder(name: str) -> Path:
    """A temporary folder that only this user can enter."""
    folder = temporary_path(name)
    folder.mkdir(0o700, exist_ok=True)
    found = folder.lstat()
    if os.name == "posix" and (found.st_uid, found.st_mode) != (os.getuid(), stat.S_IFDIR | 0o700):
        raise RunError(f"{folder} is not private to this user, so nothing is put there.")
    return folder


def _is_users(file: str) -> bool:
    return not (file.startswith(_LIBRARIES) or re.search("(site|dist)-packages", file))


def _loaded() -> dict[Path, set[Path]]:
    """The folders that hold the user's loaded modules, under the folder they are imported from."""
    roots: dict[Path, set[Path]] = {}
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if not (isinstance(file, str) and _is_users(file) and os.path.isfile(file)):
            continue
        path = Path(file).absolute()
        depth = name.count(".") + (path.stem == "__init__")
        if name != "sitecustomize" and depth < len(path.parents):
            roots.setdefault(path.parents[depth], set()).add(path.parent)
    return roots


def _files(root: Path, used: set[Path]) -> dict[str, bytes]:
    """Sources, and the small files of settings that they may read. Never data."""
    files = {}
    for path in sorted({path for folder in {root, *used} for path in _walk(folder)}):
        name = path.relative_to(root)
        with contextlib.suppress(OSError):
            is_small = path.stat().st_size <= _LARGEST_SETTINGS_FILE
            is_wanted = path.suffix == ".py" or (path.suffix in _SETTINGS_FILES and is_small)
            if is_wanted and not _hides_a_library(name.parts[0].removesuffix(".py")):
                files[name.as_posix()] = path.read_bytes()
    return files


def _walk(folder: Path) -> Iterator[Path]:
    """The files of a folder and of the packages in it."""
    with contextlib.suppress(OSError):
        for path in folder.iterdir():
            if os.path.isfile(path / "__init__.py") and not path.is_symlink():
                yield from _walk(path)
            elif not path.name.startswith("."):
                yield path


def _hides_a_library(name: str) -> bool:
    """A shipped folder goes first on the path, ahead of any stale copy on that host."""
    spec = None
    if name.isidentifier():
        with contextlib.suppress(ValueError):
            spec = importlib.util.find_spec(name)
    return bool(spec and spec.origin and not (spec.has_location and _is_users(spec.origin)))


def _installed(folders: dict[str, dict[str, bytes]]) -> Shipment:
    for root, files in folders.items():
        folder = root if _holds(Path(root), files) else str(_unpacked(files))
        if folder not in sys.path:
            sys.path.insert(0 if folder != root else len(sys.path), folder)
    importlib.invalidate_caches()
    return Shipment(folders)


def _holds(folder: Path, files: dict[str, bytes]) -> bool:
    try:
        return all((folder / name).read_bytes() == content for name, content in files.items())
    except OSError:
        return False


def _unpacked(files: dict[str, bytes]) -> Path:
    """One copy for all actors of a host, named by its content."""
    folder = own_folder("code") / hashlib.sha256(repr(files).encode()).hexdigest()[:32]
    if not _holds(folder, files):
        for name, content in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            draft = folder / f"{name}.{os.getpid()}"
            draft.write_bytes(content)
            draft.replace(folder / name)
    return folder
