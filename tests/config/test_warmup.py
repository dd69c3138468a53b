from pathlib import Path

import pytest

import pushsaga_ray as ps
from tests.helpers import rows, train

SMALL = {"data": rows(), "nodes": 2}


@pytest.mark.parametrize(
    "options",
    [
        {"epochs": 2, "warmup": 2.5},
        {"epochs": 2, "warmup": 500, "schedule": "cosine"},
        {"model": "mlp", "warmup": 11},
    ],
    ids=str,
)
def test_a_warmup_longer_than_the_run_is_refused(options):
    with pytest.raises(ps.InputError, match="but the run has only"):
        train(**SMALL, **options)


def test_a_sweep_refuses_it_too():
    with pytest.raises(ps.InputError, match=r"warmup 3 cannot run.*has only 2"):
        ps.sweep(**SMALL, epochs=2, warmup=[1, 3], quiet=True)


def test_a_stored_run_with_a_longer_warmup_loads_and_resumes():
    train(**SMALL, epochs=2, warmup=2, out="run")
    config = Path("run/config.toml")
    config.write_text(config.read_text().replace("warmup = 2", "warmup = 9"))
    assert ps.load("run").settings.warmup == 9
    assert ps.resume("run", data=rows(), epochs=3, quiet=True).epochs == 3
