"""The nodes' state after every round, for a run with `record`."""

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.errors import InputError, size_text
from pushsaga_ray.node.block import Block
from pushsaga_ray.node.network import Network
from pushsaga_ray.node.queries import Call, Query

_COPIES = 3
"""Of the whole trace that may exist at once: at the nodes, in pieces here, and joined."""


class _Recorded(Query[dict[str, Array], dict[str, Array]]):
    """Since the last time that it was asked for."""

    def run(self, block: Block) -> list[dict[str, Array]]:
        recorded, block.recorded = block.recorded, []
        keys = block.problem.record if recorded else ()
        stacked = {key: np.stack([state[key] for state in recorded], axis=1) for key in keys}
        return [{key: v[i] for key, v in stacked.items()} for i in range(len(block.nodes))]

    def reduce(self, answers: list[dict[str, Array]]) -> dict[str, Array]:
        return {key: np.stack([node[key] for node in answers], axis=1) for key in answers[0]}


class Trace:
    """Each key's array has the axes round, node, and those of the node's own array."""

    def __init__(self, network: Network, earlier: dict[str, Array] | None = None) -> None:
        self._network, self._pieces = network, {key: [v] for key, v in (earlier or {}).items()}
        if earlier is None and network.problem.record:
            network.call(Call(Block.record))
            self.fetch()

    def require_room(self, rounds: int) -> None:
        """For a run of so many rounds."""
        size = (rounds + 1) * sum(pieces[0][0].nbytes for pieces in self._pieces.values())
        if size and _COPIES * size > (room := self._network.driver_memory):
            raise InputError(
                f"record would keep {size_text(size)} for {rounds:,} rounds, and there is memory "
                f"for a trace of {size_text(room / _COPIES)}. Record fewer keys or fewer rounds."
            )

    def fetch(self) -> None:
        for key, piece in self._network.ask(_Recorded()).items() if self._is_wanted else ():
            self._pieces.setdefault(key, []).append(piece)

    def arrays(self) -> dict[str, Array]:
        self._pieces = {key: [np.concatenate(pieces)] for key, pieces in self._pieces.items()}
        return {key: whole for key, (whole,) in self._pieces.items()}

    @property
    def _is_wanted(self) -> bool:
        return bool(self._network.problem.record)
