import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pushsaga_ray as ps
from pushsaga_ray.control.theory import Theory
from tests.helpers import digraphs, rows, train


@given(digraphs(), st.floats(1, 100), st.integers(1, 10**6), st.integers(1, 5))
def test_the_radius_of_G_is_at_most_gamma(A, kappa, m, spread):
    """ρ(G) < γ just if γI − G is an M-matrix, that is, if all its pivots are positive.

    1 − γ is often below 1e-12, where a computed eigenvalue would say nothing.
    """
    theory = Theory(ps.graph_constants(ps.make_graph(A)), kappa, 1.0, m, m * spread)
    M = np.eye(4) - theory.G()
    M[1, 1] = theory.step * theory.mu / 2  # 1 − (1 − αμ/2), without the rounding
    M -= theory.rate_gap * np.eye(4)
    for i in range(4):
        assert M[i, i] > 0
        M[i + 1 :] -= np.outer(M[i + 1 :, i] / M[i, i], M[i])
    assert np.abs(np.linalg.eigvals(theory.G())).max() <= theory.rate + 1e-9


def test_the_bounds_by_hand():
    t = ps.theory(data=rows(64), preprocess="unit-norm", l2=0.25, nodes=4)
    assert (t.L, t.kappa, t.m, t.M) == pytest.approx((0.5, 2, 16, 16))
    assert t.step == pytest.approx((2 / 3) ** 2 / (400 * 0.5 * 2))
    assert t.rate_gap == pytest.approx((2 / 3) ** 2 / (1600 * 4))
    assert t.complexity == 16 and not t.is_big_data
    assert ps.theory(data=rows(400), preprocess="unit-norm", l2=0.25, nodes=4).is_big_data


def test_a_run_at_the_theorems_step_descends():
    options = {"data": rows(64), "preprocess": "unit-norm", "l2": 0.25, "nodes": 4}
    result = train(**options, step_size="theory", epochs=10)
    assert result.step_size == pytest.approx(ps.theory(**options).step)
    assert (np.diff(result.history.gap) < 0).all()
