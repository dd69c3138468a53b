"""The backend of the built-in models, whose gradients are compiled."""

from dataclasses import dataclass

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.description import Description
from pushsaga_ray.data.encoder import Encoder
from pushsaga_ray.gradients.compiled import CompiledGradients
from pushsaga_ray.gradients.interface import Estimator, Gradients, Tested
from pushsaga_ray.gradients.state import State
from pushsaga_ray.gradients.testing import test_rows
from pushsaga_ray.models.compiled_family import address_of
from pushsaga_ray.models.families import BINOMIAL, GAUSSIAN, Family
from pushsaga_ray.models.linear import Linear
from pushsaga_ray.models.losses import CURVATURE_BOUND, FAMILY, LOGISTIC, SOFTMAX, SQUARED
from pushsaga_ray.models.mlp import Mlp
from pushsaga_ray.models.rows import Rows, Shards
from pushsaga_ray.node.backend import Backend, Engine
from pushsaga_ray.node.block import Block


class CompiledBackend(Backend):
    model: Linear | Mlp

    def __init__(self, model: Linear | Mlp, family: Family | None = None) -> None:
        self.model, self.family = model, family
        self.curvature_bound = CURVATURE_BOUND.get(model.loss)

    @classmethod
    def linear(cls, encoder: Encoder, family: Family | None) -> Backend:
        """Without a family, it classifies."""
        if family:
            return cls(Linear(encoder.width, 1, SQUARED if family is GAUSSIAN else FAMILY), family)
        if (classes := len(encoder.schema.classes or ())) == 2 or encoder.schema.shares:
            return cls(Linear(encoder.width, 1, LOGISTIC), BINOMIAL)
        return cls(Linear(encoder.width, classes, SOFTMAX))

    @classmethod
    def network(cls, encoder: Encoder, hidden: int, relu: bool) -> Backend:
        return cls(Mlp(encoder.width, len(encoder.schema.classes or ()), SOFTMAX, hidden, relu))

    def engine(self, block: Block) -> Engine:
        if self.family and self.model.loss == FAMILY:
            return _Engine(self.model._replace(loss=address_of(self.family)), block, block.threads)
        return _Engine(self.model, block, block.threads)

    def batch_size(self, data: Description, rows: Array) -> int:
        """A round costs as much as a dense row, so a sparse batch gets about that many entries."""
        if data.density >= 0.01:
            return 1
        return max(int(min(0.25 / max(data.density, 1e-9), rows.mean() / 20)), 1)

    def numbers_kept(self, rows: Array, batches: Array) -> tuple[int, int]:
        return int(rows.sum()) * self.model.factors, 0


@dataclass
class _Engine:
    model: Linear | Mlp
    block: Block
    threads: int

    def gradients(self, estimator: Estimator, shards: Shards, state: State) -> Gradients:
        problem, rows = self.block.problem, self.block.train.rows
        ridge = problem.ridge.astype(problem.dtype)
        return CompiledGradients(
            self.model, estimator, rows, shards, state, ridge, problem.seed, self.threads
        )

    def test(self, z: Array, rows: Rows, shards: Shards, out: Tested) -> None:
        test_rows(self.model, z, rows, shards, out, self.threads)
