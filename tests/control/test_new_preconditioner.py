"""A preconditioner, added from this file alone: the inverse of the Hessian's diagonal."""

import numpy as np
import pytest

from pushsaga_ray.control.preconditioners.catalog import PRECONDITIONERS
from pushsaga_ray.control.preconditioners.curvature import Curvature
from pushsaga_ray.methods.preconditioner import LowRank
from pushsaga_ray.models.cost import Cost
from tests.helpers import rows, train


class Jacobi:
    def form(self, problem, costs, effort):
        diagonal = costs.sum(Cost.diagonal) + problem.ridge
        P = LowRank.identity(len(diagonal))._replace(diagonal=1 / diagonal)
        return Curvature(P, 0.3, diagonal)


@pytest.fixture
def jacobi():
    PRECONDITIONERS.insert(0, Jacobi())
    yield
    del PRECONDITIONERS[0]


def test_it_undoes_the_scales_of_the_columns(jacobi):
    X, y = rows(300, 5, 0)
    X = X * 10.0 ** np.arange(5)
    result = train(data=(X, y), model="ridge", l2=0, preprocess="none")
    assert (result.status, result.rank) == ("converged", 0) and result.rounds < 300
    A = np.c_[X, np.ones(300)]
    np.testing.assert_allclose(result.predict(X), A @ np.linalg.lstsq(A, y)[0], atol=1e-5)
