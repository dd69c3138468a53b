"""What a block asks of a method: the compiled round and a `Method`'s own both provide this."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

from pushsaga_ray.arrays import Array
from pushsaga_ray.gradients.interface import Gradients
from pushsaga_ray.gradients.state import State
from pushsaga_ray.methods.direction import Direction
from pushsaga_ray.mixing.exchange import Exchanges
from pushsaga_ray.mixing.mixer import Mixer
from pushsaga_ray.specs import Order


class Setting(NamedTuple):
    mixer: Mixer
    size: int
    dtype: str
    order: Order
    mu: float
    local_steps: int = 1


class Rounds(Protocol):
    state: State
    exchanges: float
    """In a round, as far as is known beforehand."""
    estimates: Array
    """How many gradient estimates each node has made."""

    @property
    def z(self) -> Array: ...

    def variables(self) -> dict[str, Array]:
        """What may be recorded beside z, with a row for each node."""

    def attach(self, gradients: Gradients, direction: Direction, threads: int) -> None: ...

    def start(self, z: Array, k: int, w: Array | None = None) -> None:
        """Every node starts afresh from z at round k. `w` is where a tracker may start."""

    def round(self, k: int, alpha: float) -> Exchanges: ...

    def refill(self) -> None:
        """Fill the estimator's memory anew."""

    def memory(self) -> dict[str, list[Array]]:
        """What a checkpoint must hold, as views for each node."""

    def make_room(self, saved: Mapping[int, dict[str, Array]]) -> None:
        """Before some nodes' `saved` states are copied into `memory`."""
