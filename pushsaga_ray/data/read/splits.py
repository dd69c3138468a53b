"""Which image files train, which test, and of what class they are, going by their folders."""

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from pushsaga_ray.errors import InputError, detail, some
from pushsaga_ray.text import fold

Parts = tuple[str, ...]
"""A path within the data's folder."""
Classes = dict[Parts, int]
"""For each file, the position of its class in its path."""

_ROLES = (
    "train|training|trainval|trn|learn|learning",
    "test|testing|tst|holdout|heldout",
    "val|valid|validation|validate|validating",
    "dev|devel|development|eval|evaluation",
)
"""The names of the training split, and then of those to test on, in order of preference."""
_FILLER = "(?:set|sets|data|dataset|split|images?|imgs?|dir|folder)?"
_WORD = re.compile("[A-Z]?[a-z]+|[A-Z]+(?![a-z])")


class Splits(NamedTuple):
    train: Classes
    test: Classes
    notes: list[str]


class _Role(NamedTuple):
    rank: int
    """0 for training."""
    rest: str
    """The other words of the name, such as the seg of seg_train."""


def splits(files: Collection[Parts], origin: str) -> Splits:
    """A file that is in neither split is left out."""
    files = [file for file in files if len(file) > 1]
    for depth in range(max(map(len, files), default=1) - 1):
        if found := _split_at(files, depth, origin):
            return found
    train = _classes(files, None)
    return Splits(train, {}, _doubts(train))


def _role(name: str) -> _Role | None:
    words = [word.lower() for word in _WORD.findall(name.replace("_out", "out"))]
    for rank, names in enumerate(_ROLES):
        if own := [word for word in words if re.fullmatch(f"(?:{names}){_FILLER}", word)]:
            rest = (word for word in words if word not in own and not re.fullmatch(_FILLER, word))
            return _Role(rank, " ".join(rest))
    return None


def _split_at(files: list[Parts], depth: int, origin: str) -> Splits | None:
    """None unless the folders at this depth are splits. A train may also be a class of vehicle."""
    folders: dict[Parts, list[Parts]] = {}
    for file in files:
        if len(file) > depth + 1:
            folders.setdefault(file[: depth + 1], []).append(file)
    roles = {folder: role for folder in folders if (role := _role(folder[-1]))}
    nested = {folder for folder in roles if any(len(f) > depth + 2 for f in folders[folder])}
    ranked = sorted(roles, key=lambda folder: (roles[folder], len(folder[-1])))
    tests = [folder for folder in ranked if roles[folder].rank]
    partners = {roles[folder].rest for folder in tests}
    trains = [
        folder
        for folder in ranked
        if not roles[folder].rank
        and (
            roles[folder].rest in partners
            or (len(roles) == len(folders) and (tests or not roles[folder].rest))
            or (folder in nested and (tests or not roles[folder].rest))
        )
    ]
    if trains:
        trains = _first_of_each_parent(trains)
        _require_one_data_set([folders[folder] for folder in trains], depth, origin)
        train = _classes([file for folder in trains for file in folders[folder]], depth)
    else:
        tests = [folder for folder in tests if folder in nested and not roles[folder].rest]
        if not tests or len(folders) == 1 or len({folder[:-1] for folder in folders}) > 1:
            return None
        trains = [folder for folder in folders if folder not in tests]
        train = _classes([file for folder in trains for file in folders[folder]], None)
    if not train:
        raise InputError(
            f"{origin}: {_names(roles)} are named like splits, but no training split has a "
            "sub-folder of images for each class. Sort the images so, or name the folder to "
            "train on."
        )
    known = {fold(file[at]) for file, at in train.items()}
    labelled = {folder: _classes(folders[folder], depth, known) for folder in tests}
    found = {folder: {fold(f[at]) for f, at in labelled[folder].items()} for folder in tests}
    # Images without labels are often kept in one folder, such as test/unknown.
    usable = [f for f in tests if found[f] & known] or [f for f in tests if len(found[f]) > 1]
    tests = _first_of_each_parent(f for f in usable if roles[f].rank == roles[usable[0]].rank)
    test = {file: at for folder in tests for file, at in labelled[folder].items()}
    tested = f", and the test rows those in {_names(tests)}" * bool(tests)
    return Splits(train, test, [f"The training rows are those in {_names(trains)}{tested}."])


def _first_of_each_parent(folders: Iterable[Parts]) -> list[Parts]:
    first: dict[Parts, Parts] = {}
    for folder in folders:
        first.setdefault(folder[:-1], folder)
    return list(first.values())


def _require_one_data_set(trains: list[list[Parts]], depth: int, origin: str) -> None:
    below = [{file[depth + 1] for file in files if len(file) > depth + 2} for files in trains]
    if len(below) > 1 and len(shared := set.intersection(*below)) > 1:
        above = some(sorted("/".join(files[0][:depth]) for files in trains))
        which = detail(f" ({above}, or {some(sorted(shared))})", "")
        raise InputError(
            f"{origin} is ambiguous: the classes may be the folders above its training splits or "
            f"those in them{which}. Name one data set, or give each as one of --shards."
        )


def _classes(files: list[Parts], split: int | None, known: Collection[str] = ()) -> Classes:
    """The first folder that is neither the split nor a wrapper of all else is the class."""
    at = 0
    while True:
        inside = [file for file in files if len(file) > at + 1]
        names = {file[at] for file in inside}
        is_last = at + 1 == split and all(len(file) == at + 3 for file in inside)
        is_wrapper = len(names) == 1 and not is_last and fold(min(names)) not in known
        is_wrapper = is_wrapper and 2 * sum(len(file) > at + 2 for file in inside) > len(inside)
        if at != split and not is_wrapper:
            return dict.fromkeys(inside, at)
        at += 1


def _doubts(train: Classes) -> list[str]:
    below: dict[str, set[str]] = {}
    for file, at in train.items():
        below.setdefault(file[at], set()).update(file[at + 1 : -1][:1])
    notes = []
    if wrapper := next((file[:at] for file, at in train.items()), ()):
        notes.append(f"The classes are the folders in {_names([wrapper])}.")
    if named := [name for name in below if (role := _role(name)) and not role.rest]:
        notes.append(f"Taken as a class, but named like a split: {detail(some(named), 'one')}.")
    if len(below) > 1 and len(shared := set.intersection(*below.values())) > 1:
        which = detail(f" ({some(below, 4)} each hold {some(sorted(shared), 4)})", "")
        notes.append(
            f"The classes' folders have the same sub-folders{which}. If those are the classes, "
            "call the splits train and test."
        )
    return notes


def _names(folders: Iterable[Parts]) -> str:
    return detail(some(("/".join(folder) for folder in folders), 4), "some of its folders")
