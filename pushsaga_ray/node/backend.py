"""The interface of a backend: all that depends on the kind of model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Protocol

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.data.description import Description
from pushsaga_ray.errors import InputError
from pushsaga_ray.gradients.interface import Estimator, Gradients, Tested
from pushsaga_ray.gradients.state import State
from pushsaga_ray.models.cost import Cost
from pushsaga_ray.models.families import Family

if TYPE_CHECKING:
    from torch.nn import Module

    from pushsaga_ray.models.rows import Shards
    from pushsaga_ray.node.block import Block
    from pushsaga_ray.node.network import Network
    from pushsaga_ray.node.problem import Problem
    from pushsaga_ray.node.rows import Encoded


class Architecture(Protocol):
    """A model without its parameters, which are always one flat vector z."""

    @property
    def size(self) -> int: ...

    @property
    def outputs(self) -> int: ...

    def start(self, seed: int) -> Array: ...

    def intercepts(self) -> Array:
        """The entries of z that the penalty spares."""

    def scores(self, z: Array, A: Matrix) -> Array:
        """The outputs for encoded rows."""


class Engine(Protocol):
    """A backend's part on one block."""

    threads: int
    """Those that are left for the compiled kernels."""

    def gradients(self, estimator: Estimator, shards: "Shards", state: State) -> Gradients: ...

    def test(self, z: Array, rows: Any, shards: "Shards", out: Tested) -> None:
        """Fill in the entries of these rows."""


class Backend(ABC):
    model: Architecture
    family: Family | None = None
    """Of a linear model with one score."""
    curvature_bound: float | None = None
    """On the loss's second derivative in the scores."""
    is_fixed = True
    """Whether a row's loss is a fixed function of z, with no randomness and no other state."""
    is_loss = True
    """Whether the objective has a floor near 0, so that a rise can be judged by its first value."""
    is_sum_of_rows = True
    """Whether a node's cost has a term for each row, which depends on no other."""
    least_to_train = least_to_predict = 1
    """The rows of a batch."""
    loss_divisor = 1.0
    """The objective over the rows' mean loss."""
    caution = ""
    """What to add where the objective ends above its start."""

    @abstractmethod
    def engine(self, block: "Block") -> Engine: ...

    @abstractmethod
    def batch_size(self, data: Description, rows: Array) -> int:
        """The default, for nodes with this many rows."""

    @abstractmethod
    def numbers_kept(self, rows: Array, batches: Array) -> tuple[int, int]:
        """By all nodes: in their SAGA tables, and in any case."""

    def cost(
        self,
        problem: "Problem",
        A: Matrix,
        labels: Array,
        weights: Array,
        offsets: Array | None,
        extras: Mapping[str, Array],
    ) -> Cost:
        """Of a linear model, on one node's rows."""
        return Cost(self.family, self.model.outputs, A, labels, weights, offsets)

    def encode(self, block: "Block") -> "tuple[Encoded, Encoded | None] | None":
        """The block's training and test rows, unless they are its tables, encoded as usual."""
        return None

    def suited(self, data: Description, may_unscale: bool) -> Description:
        """The description, with what the model needs of it."""
        return data

    def fingerprint(self) -> dict[str, str]:
        """Of all that a resumed run must find unchanged, and a checkpoint does not hold."""
        return {}

    def connect(self, network: "Network") -> None:  # noqa: B027
        """Once the blocks are built."""

    def synchronize(self, network: "Network") -> None:  # noqa: B027
        """Before the nodes evaluate a point."""

    def stored(self, network: "Network") -> dict[str, Array]:
        """What the trained model holds beside z."""
        return {}

    def files(self, z: Array) -> dict[str, bytes]:
        """Further ones for the run folder."""
        return {}

    def module(self, z: Array) -> "Module":
        raise InputError("Only a torch model has a module. The parameters are model.z.")
