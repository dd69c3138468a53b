"""A penalty, added from this file alone: no coefficient may be negative."""

import numpy as np
from sklearn.linear_model import LinearRegression

import pushsaga_ray as ps
from pushsaga_ray.methods.direction import Direction
from tests.helpers import rows, train


class NonNegative(ps.Penalty):
    def value(self, z, applies):
        return 0.0

    def least_subgradient(self, gradient, z, applies):
        return np.where((z <= 0) & (applies > 0), np.minimum(gradient, 0), gradient)

    def direction(self, applies, state, threads):
        return Projected(np.where(applies, 0, -np.inf), state)


class Projected(Direction):
    def __init__(self, least, state):
        self.least, self.state = least, state
        self.d, self.u = np.zeros((2, *state.g.shape))

    def update(self, k, alpha):
        x, y, w = (v[: len(self.d)] for v in self.state[:3])
        self.u[:] = np.maximum((x - alpha * w) / y, self.least)
        self.d[:] = (x - y * self.u) / alpha

    def reported(self, z):
        return self.u.copy()


def test_it_gives_non_negative_least_squares():
    X, y = rows(200, 6, 0)
    result = train(
        data=(X, y), model="ridge", l2=0, penalty=NonNegative(), topology="ring-plus:0.3"
    )
    theirs = LinearRegression(positive=True).fit(X, y)
    assert result.status == "converged" and 0 < np.count_nonzero(theirs.coef_) < 6
    np.testing.assert_allclose(result.predict(X), theirs.predict(X), atol=1e-5)
