import pytest

import pushsaga_ray as ps
from tests.helpers import assert_same_run, rows, train

SMALL = {"data": rows(), "nodes": 2, "epochs": 6}


def test_a_callback_sees_each_row_and_stops_a_run_that_can_go_on():
    seen = []
    result = train(**SMALL, out="run", on_epoch=lambda row: seen.append(row) or row["epoch"] == 2)
    assert (result.status, result.epochs) == ("stopped", 2)
    resumed = ps.resume("run", data=rows(), quiet=True, on_epoch=lambda row: seen.append(row) or 1)
    assert resumed.status == "finished" and seen == resumed.record.metrics[1:]
    assert_same_run(resumed, train(**SMALL))


def test_a_callback_that_fails_loses_no_training():
    with pytest.raises(ZeroDivisionError):
        train(**SMALL, out="run", on_epoch=lambda row: 1 / (row["epoch"] - 4))
    seen = []
    ps.resume("run", data=rows(), quiet=True, on_epoch=lambda row: seen.append(row["epoch"]))
    assert seen == [5, 6]


@pytest.mark.slow
def test_tensorboard_reads_each_row_once_after_a_resume():
    reader = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    train(**SMALL | {"epochs": 2}, out="run", tensorboard=True)
    result = ps.resume("run", data=rows(), epochs=5, quiet=True)
    events = reader.EventAccumulator("run/tensorboard").Reload().Scalars("objective")
    assert [event.step for event in events] == [0, 1, 2, 3, 4, 5]
    assert [event.value for event in events] == pytest.approx(list(result.history.objective))
    train(**SMALL, out="run", overwrite=True)
    assert not reader.EventAccumulator("run/tensorboard").Reload().Tags()["scalars"]
    with pytest.raises(ps.InputError, match="run folder"):
        train(**SMALL, tensorboard=True)


@pytest.mark.parametrize("watching", [{"on_epoch": print}, {"tensorboard": True}])
def test_trials_refuse_to_be_watched(watching):
    with pytest.raises(ps.InputError, match="watch a single run"):
        ps.sweep(**SMALL, **watching, step_size=[0.1, 0.2], out="sweep")
    with pytest.raises(ps.InputError, match="watch a single run"):
        ps.trainable(**SMALL, **watching)
