"""Checkpoints: the driver and every node at one round, independent of the placement.

The nodes' state is in parts, `round-K-TOKEN-NODE.npz`. A block writes and reads its own where it
reaches the folder; otherwise they pass through the driver, one at a time. The manifest,
`round-K.npz`, holds the driver's state and lists the parts. It is written last, and commits them.
"""

import contextlib
import re
import secrets
from collections.abc import Callable, Iterator, Sequence

from pushsaga_ray.errors import InputError, PushSagaError, RunError
from pushsaga_ray.node.block import Block
from pushsaga_ray.node.network import Network
from pushsaga_ray.node.queries import Call
from pushsaga_ray.storage import migrations
from pushsaga_ray.storage.folder import FORMAT_VERSION, Folder, StoreError, require_known_format
from pushsaga_ray.storage.parts import (
    Damaged,
    NodeState,
    grouped,
    read_archive,
    read_part,
    write_archive,
    write_part,
)
from pushsaga_ray.training.driver import Checkpoint, Driver

Parts = dict[str, list[int]]
"""The nodes in each file."""

_OURS = re.compile(r"checkpoint/round-\d{12}")
_MANIFEST = re.compile(rf"{_OURS.pattern}\.npz")


class Checkpoints:
    """Those of one folder. The last two stay, and so does any that could not be read."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._last: dict[str, list[str]] = {}
        """The manifests that are known to be whole, oldest first, with their parts."""
        self._unread: set[str] = set()

    def save(self, driver: Driver) -> None:
        stem = f"checkpoint/round-{driver.progress.round:012d}"
        attempt = f"{stem}-{secrets.token_hex(4)}"
        meta, arrays = driver.checkpoint()
        try:
            parts = self._save_nodes(driver.network, attempt)
        except RunError:
            self._delete(lambda name: name.startswith(attempt))  # they may be what fills the disk
            raise
        shapes = {name: array.shape for name, array in arrays.items()}
        meta = meta | {"format_version": FORMAT_VERSION, "parts": parts, "shapes": shapes}
        with self._folder.writing(f"{stem}.npz") as file:
            write_archive(file, meta, {f"driver/{name}": [a] for name, a in arrays.items()})
        self._unread.discard(stem)
        self._last = dict(list((self._last | {f"{stem}.npz": list(parts)}).items())[-2:])
        kept = set(self._last).union(*self._last.values())
        # Without a known predecessor, all that is older stays until the next checkpoint.
        if len(self._last) == 2:
            self._delete(lambda name: not (name in kept or name.startswith(tuple(self._unread))))
        else:
            self._delete(lambda name: name.startswith(f"{stem}-") and name not in kept)

    def restore(self, driver: Driver) -> bool:
        """Take the driver and its nodes to the newest checkpoint that opens, if there is any."""
        folder, faults = self._folder, []
        for name in sorted(filter(_MANIFEST.fullmatch, folder.names("checkpoint")), reverse=True):
            try:
                self._last = {name: self._restore(driver, name)}
            except Damaged as damage:
                faults.append(str(damage))
                self._unread.add(name.removesuffix(".npz"))
            else:
                for fault in faults:
                    driver.reporter.note(f"{fault}, and is passed over.")
                return True
        if faults:
            raise RunError(
                f"No checkpoint opens: {'; '.join(faults)}. Nothing was deleted. If the store is "
                f"at fault, try again later. To start from round 0 instead, remove "
                f"{folder}/checkpoint first."
            )
        return False

    def _save_nodes(self, network: Network, attempt: str) -> Parts:
        folder, parts = self._folder, Parts()
        folder.write(attempt, "")  # a block that sees this file has the same folder
        for block, (own, is_written) in enumerate(network.call(Call(_save, folder, attempt))):
            parts |= own
            for name, nodes in () if is_written else own.items():
                (states,) = network.workers.call({block: Call(_states, nodes)})
                with folder.writing(name) as file:
                    write_part(file, states)
        return parts

    def _restore(self, driver: Driver, name: str) -> list[str]:
        network = driver.network
        with self._opening(name):
            meta, flat = read_archive(self._folder.read(name))
        require_known_format(meta["format_version"], f"{self._folder}/{name}")
        driver.require_same_problem(meta)
        _scatter(network, migrations.checkpoint(meta, flat, driver.problem))
        for part in sorted(set().union(*network.call(Call(_load, self._folder, meta["parts"])))):
            with self._opening(name, part):
                states = read_part(self._folder.read(part))
            _scatter(network, states)
        arrays = {key: flat[f"driver/{key}"].reshape(s) for key, s in meta["shapes"].items()}
        driver.restore(Checkpoint(meta, arrays))
        return list(meta["parts"])

    @contextlib.contextmanager
    def _opening(self, manifest: str, part: str | None = None) -> Iterator[None]:
        """Give what keeps a file from opening in words."""
        checkpoint = f"{self._folder}/{manifest}"
        try:
            yield
        except Damaged:
            raise Damaged(f"{checkpoint} is damaged" + (f" in {part}" if part else "")) from None
        except StoreError as error:
            raise Damaged(f"{checkpoint} cannot be read ({error.reason})") from None
        except InputError:
            raise Damaged(f"{checkpoint} is damaged: {part or manifest} is missing") from None

    def _delete(self, is_spent: Callable[[str], bool]) -> None:
        """Manifests go before their parts. What a failure leaves behind goes the next time."""
        with contextlib.suppress(PushSagaError):
            names = filter(_OURS.match, self._folder.names("checkpoint"))
            for name in sorted(filter(is_spent, names), reverse=True):
                self._folder.remove([name])


def _scatter(network: Network, states: dict[int, NodeState]) -> None:
    for block, nodes in enumerate(network.blocks):
        if own := {node: states[node] for node in nodes.tolist() if node in states}:
            network.workers.call({block: Call(Block.restore, own)})


# What follows runs where the block is. Whatever fails there, the driver then tries itself.


def _states(block: Block, nodes: Sequence[int] | None = None) -> dict[int, NodeState]:
    states = dict(zip(block.nodes.tolist(), block.snapshot(), strict=True))
    return states if nodes is None else {node: states[node] for node in nodes}


def _save(block: Block, folder: Folder, attempt: str) -> tuple[Parts, bool]:
    """The block's parts, and whether it has written them."""
    states = _states(block)
    parts = {f"{attempt}-{nodes[0]}.npz": nodes for nodes in grouped(states)}
    with contextlib.suppress(PushSagaError):
        if folder.has(attempt):
            for name, nodes in parts.items():
                with folder.writing(name) as file:
                    write_part(file, {node: states[node] for node in nodes})
            return parts, True
    return parts, False


def _load(block: Block, folder: Folder, parts: Parts) -> list[str]:
    """The parts that the block still needs."""
    own = set(block.nodes.tolist())
    needed = [name for name, nodes in parts.items() if own.intersection(nodes)]
    while needed:
        try:
            states = read_part(folder.read(needed[-1]))
        except (PushSagaError, Damaged):
            break
        block.restore({node: state for node, state in states.items() if node in own})
        needed.pop()
    return needed
