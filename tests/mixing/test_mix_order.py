"""A mix in place, in whatever order it visits the rows, gives the plain sum in the same bits."""

import numpy as np
import pytest

from pushsaga_ray.mixing import few_rows
from pushsaga_ray.mixing import kernel as mix_kernel
from pushsaga_ray.mixing.order import order_for


def shuffled_band(rng, nodes, ghosts):
    """Each node hears up to four near ones and perhaps a ghost. Their numbers are shuffled."""
    name, heard = rng.permutation(nodes), [[] for _ in range(nodes)]
    for i in range(nodes):
        near = name[(i + rng.integers(-3, 4, rng.integers(1, 5))) % nodes]
        heard[name[i]] = [*np.unique(near), *(nodes + rng.permutation(ghosts)[: rng.integers(2)])]
    counts = list(map(len, heard))
    return np.r_[0, np.cumsum(counts)], np.concatenate(heard), np.repeat(np.arange(nodes), counts)


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("columns", [1, 37, 3000])
@pytest.mark.parametrize("nodes", [1, 3, 90])
def test_every_order_gives_the_plain_sum(nodes, columns, threads):
    rng = np.random.default_rng([nodes, columns, threads])
    for ghosts, before, after in (0, 0.0, 0.0), (4, 0.3, 0.0), (4, 0.0, 0.3):
        starts, sources, targets = shuffled_band(rng, nodes, ghosts)
        weights = rng.random(len(sources))
        v, w = rng.normal(size=(nodes + ghosts, columns)), rng.normal(size=(nodes, columns))
        sent, expected = np.vstack([v[:nodes] - before * w, v[nodes:]]), np.zeros_like(w)
        for source, target, weight in zip(sources, targets, weights, strict=True):
            expected[target] += weight * sent[source]
        alone = v.copy()
        kernel, last = mix_kernel.prepared(v, nodes, sources, targets, threads)
        kernel(v, (starts, sources, weights), w, before, after, *last)
        assert np.allclose(v, np.vstack([expected - after * w, sent[nodes:]]), 0, 1e-14)
        kernel, last = mix_kernel.prepared(alone, nodes, sources, targets, 1)
        kernel(alone, (starts, sources, weights), w, before, after, *last)
        assert np.array_equal(v, alone)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("columns", [1, 37, 256, 777])
def test_a_block_of_few_rows_gets_the_bits_of_a_larger_one(columns, dtype):
    rng = np.random.default_rng(columns)
    for nodes, before, after in (1, 0.0, 0.0), (3, 0.3, 0.0), (20, 0.0, 0.3):
        starts, sources, targets = shuffled_band(rng, nodes, 4)
        B = starts, sources, rng.random(len(sources)).astype(dtype)
        v, w = (rng.normal(size=(n, columns)).astype(dtype) for n in (nodes + 4, nodes))
        v[:, ::5], w[:, ::10] = -0.0, -0.0
        expected = v.copy()
        kernel, last = mix_kernel.prepared(v, nodes, sources, targets, 1)
        kernel(expected, B, w, before, after, *last)
        kernel, last = few_rows.prepared(v, 2 if dtype == "float64" else 1)
        kernel(v, B, w, before, after, *last)
        assert v.tobytes() == expected.tobytes()


def test_near_neighbours_need_few_copies_at_a_time():
    _, sources, targets = shuffled_band(np.random.default_rng(0), 2000, 0)
    assert order_for(2000, 2000, sources, targets, 2).room < 60
