"""The automatic step, its guard, and how a run is judged to have ended."""

import pytest

import pushsaga_ray as ps
from pushsaga_ray.control.step_rule import StepRule
from tests.helpers import assert_same_run, rows, train

TASK = {"data": rows(400, 8), "l2": 0.02, "precondition": "off"}


@pytest.mark.parametrize("update", ["cta", "atc"])
@pytest.mark.parametrize("topology", ["exponential", "ring", "geometric", "star", "complete"])
def test_auto_converges(topology, update):
    result = train(**TASK, topology=topology, update=update, partition="by-label")
    assert result.status == "converged" and result.gap <= 1e-12


@pytest.mark.parametrize("factor", [8, 1000])
def test_the_guard_shortens_a_step_that_is_too_long(monkeypatch, factor):
    rule = StepRule.convex
    monkeypatch.setattr(StepRule, "convex", lambda *arguments: factor * rule(*arguments))
    result = train(**TASK, topology="ring")
    assert result.status == "converged" and "goes back to its best point" in " ".join(result.notes)
    assert list(result.history.epoch) == list(range(result.epochs + 1))

    train(**TASK, topology="ring", epochs=2, tolerance=1e-12, out="run")
    assert_same_run(ps.resume("run", data=TASK["data"], epochs=5000, quiet=True), result)


def test_a_fixed_step_that_oscillates_stalls_unchanged():
    result = train(**TASK, step_size=2.0)
    assert (result.status, result.step_size) == ("stalled", 2.0)
    assert "too long" in result.message and "--step-size" in result.message


def test_a_fixed_step_that_overflows_stops_at_once():
    result = train(data=rows(400, 8, 0), model="ridge", step_size=50, epochs=100)
    assert (result.status, result.epochs) == ("diverged", 1)


def test_the_floor_of_precision_is_no_reason_to_shorten_the_step():
    result = train(**TASK, optimum=False, tolerance=1e-60)
    assert result.status == "stalled" and "float precision" in result.message
    assert result.gradient_norm < 1e-13 and not result.notes


@pytest.mark.parametrize("algorithm", ["sgp", "saddopt"])
def test_a_decaying_step_goes_below_the_noise_floor(algorithm):
    level = train(**TASK, algorithm=algorithm)
    assert level.status == "stalled" and "levelled off" in level.message and not level.notes
    decayed = train(**TASK, algorithm=algorithm, step_decay="auto", epochs=2000)
    assert decayed.history.gap[-100:].mean() < level.history.gap[-10:].mean() / 100
