"""Checkpoints and run folders: damage, full disks, two writers, S3 and earlier formats."""

import json
import resource
import shlex
import shutil
import signal
import time
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import pushsaga_ray as ps
from benchmarks.faults import Store
from pushsaga_ray.storage.folder import Folder
from pushsaga_ray.storage.lock import locked
from tests.helpers import ROOT, assert_same_run, rows, train

RUN = {"classes": (3, 8), "nodes": 3, "checkpoint_every": 1}


def newest_checkpoint():
    return max(Path("run/checkpoint").glob(f"round-{'?' * 12}.npz"))


@pytest.mark.parametrize(
    "damage",
    [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:500] + b"!?" + b[502:]],
    ids=["truncated", "empty", "altered"],
)
def test_a_damaged_checkpoint_is_passed_over(damage):
    train(**RUN, epochs=3, out="run")
    newest_checkpoint().write_bytes(damage(newest_checkpoint().read_bytes()))
    result = ps.resume("run", epochs=5, quiet=True)
    assert len(result.notes) == 1 and "is damaged" in result.notes[0]
    assert_same_run(result, train(**RUN, epochs=5))


def test_a_write_that_fails_leaves_the_last_checkpoint_whole():
    train(**RUN, epochs=2, out="run")
    good, limits = newest_checkpoint(), resource.getrlimit(resource.RLIMIT_FSIZE)
    content, handler = good.read_bytes(), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        with pytest.raises(ps.RunError, match=r"cannot be written.*What was saved before is whole"):
            ps.resume("run", epochs=4, quiet=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert newest_checkpoint() == good and good.read_bytes() == content
    assert_same_run(ps.resume("run", epochs=4, quiet=True), train(**RUN, epochs=4))


def test_changed_data_or_settings_are_refused_and_nothing_is_lost():
    X, y = rows()
    np.savez("a.npz", X=X, y=y)
    train(data="a.npz", epochs=1, out="run")
    with pytest.raises(ps.InputError, match="seed cannot change"):
        ps.resume("run", seed=1)
    X[0, 0] += 1e-9
    np.savez("a.npz", X=X, y=y)
    with pytest.raises(ps.InputError, match="The data has changed"):
        ps.resume("run", epochs=2, quiet=True)
    assert ps.load("run").epochs == 1


def test_two_runs_cannot_write_to_one_folder():
    with locked(Folder("run")), pytest.raises(ps.InputError, match="Another run is writing"):
        train(epochs=1, out="run")


def test_a_later_format_is_refused():
    train(**RUN, epochs=1, out="run")
    summary = Path("run/summary.json")
    summary.write_text(json.dumps(json.loads(summary.read_text()) | {"format_version": 99}))
    with pytest.raises(ps.InputError, match="Upgrade pushsaga-ray"):
        ps.load("run")


@pytest.fixture
def store(monkeypatch):
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.setenv(name, "testing")
    with closing(Store()) as store:
        yield store


@pytest.fixture
def one_try(store, monkeypatch):
    """S3's own client would spend seconds on trying again after a 503."""
    store.refusal = "409 Conflict"
    monkeypatch.setattr("pushsaga_ray.storage.folder.PAUSES", ())


@pytest.fixture
def bucket(store, request):
    return store.uri(request.node.name)


@pytest.mark.slow
def test_a_passing_503_is_tried_again(store, bucket):
    train(**RUN, epochs=2, out=bucket)
    assert not any("HTTP_X_AMZ_COPY_SOURCE" in request for request in store.requests)
    refusals = iter(range(1, 7))  # more than the tries of S3's own client
    store.fails = lambda method, path: method == "GET" and "/round-" in path and next(refusals, 0)
    resumed = ps.resume(bucket, epochs=3, quiet=True)
    assert not resumed.notes and next(refusals, None) is None
    assert_same_run(resumed, train(**RUN, epochs=3))


def test_checkpoints_that_cannot_be_read_stop_the_run_and_stay(store, bucket, one_try):
    train(**RUN, epochs=2, out=bucket)
    before = Folder(bucket).names("checkpoint")
    store.fails = lambda method, path: method == "GET" and "/round-" in path
    with pytest.raises(ps.RunError, match=r"No checkpoint opens.*\n.*resume 's3:.*\?endpoint_over"):
        ps.resume(bucket, epochs=3, quiet=True)
    assert Folder(bucket).names("checkpoint") == before and ps.load(bucket).epochs == 2


def test_a_lease_left_on_a_failing_store_does_not_shut_out_its_own_process(store, bucket, one_try):
    with locked(Folder(bucket)):
        store.fails = lambda method, path: True
    store.fails = lambda method, path: False
    left = Folder(bucket).read(".lock")
    with locked(Folder(bucket)):
        assert Folder(bucket).read(".lock") != left


def test_a_failure_to_save_the_model_names_resume():
    def fill_the_disk(row):
        Path("run/model.npz.part").mkdir(exist_ok=True)

    with pytest.raises(ps.RunError, match=r"model.npz cannot be written.*\n.*pushsaga resume run"):
        train(**RUN, epochs=2, out="run", on_epoch=fill_the_disk)
    Path("run/model.npz.part").rmdir()
    assert_same_run(ps.resume("run", quiet=True), train(**RUN, epochs=2))


def test_a_checkpoint_that_was_passed_over_is_not_deleted():
    train(**RUN, epochs=2, out="run")
    unread = newest_checkpoint()
    unread.write_bytes(b"")
    ps.resume("run", epochs=7, checkpoint_every=3, quiet=True)
    assert unread.exists()


def test_a_holder_whose_lease_was_taken_over_writes_nothing_more(bucket, monkeypatch):
    monkeypatch.setattr("pushsaga_ray.storage.lock.LEASE_SECONDS", 0.4)
    folder, theirs = Folder(bucket), json.dumps({"id": "another", "host": "", "time": 0}).encode()
    with locked(folder):
        folder.write("mine", "")
        with (
            monkeypatch.context() as patch
        ):  # as if suspended: the lease is not renewed, and lapses
            patch.setattr("pushsaga_ray.storage.lock._Lease._renew", lambda lease: None)
            time.sleep(1)
            Folder(bucket).write(".lock", theirs)
        time.sleep(0.4)
        with pytest.raises(ps.RunError, match="Another run has taken over"):
            folder.write("late", "")
    assert Folder(bucket).read(".lock") == theirs and not folder.has("late")


@pytest.mark.parametrize(
    ("uri", "shown"),
    [
        ("s3://runs/a?endpoint_override=127.0.0.1:9&region=x", None),
        ("hdfs://name-node:8020/runs/a", None),
        ("abfs://runs@account.dfs.core.windows.net/a?credential_kind=cli", None),
        ("s3://me:hid/den@runs/a?region=x", "s3://runs/a?region=x"),
        ("abfs://runs@account/a?client_id=1&client_secret=2", "abfs://runs@account/a?client_id=1"),
    ],
)
def test_the_resume_hint_keeps_all_of_a_uri_but_its_secrets(monkeypatch, uri, shown):
    monkeypatch.setattr(Folder, "_remote", (SimpleNamespace(type_name="unopened"), "runs/a"))
    hint = Folder(uri).resume_hint("head:6379")
    assert shlex.split(hint, comments=True)[-3:] == [shown or uri, "--address", "head:6379"]
    assert ("credentials" in hint) == bool(shown)


def test_a_run_on_s3_is_written_locked_and_resumed(bucket):
    assert train(**RUN, epochs=2, out=bucket).out == bucket
    with locked(Folder(bucket)), pytest.raises(ps.InputError, match="Another run is writing"):
        ps.resume(bucket, epochs=4)
    assert not ps.resume(bucket, epochs=4, quiet=True).notes
    assert_same_run(ps.load(bucket), train(**RUN, epochs=4))
    assert not list(Path().iterdir())


def opened(pushsaga, version):
    """The files in stored/ are never made anew: every later release must open them."""
    shutil.copytree(ROOT / f"tests/stored/format-{version}", ".", dirs_exist_ok=True)
    stored = ps.load("run")
    assert stored.format_version == version
    code, out, _ = pushsaga("predict", "run", "table.csv")
    printed, kept = (
        np.array([line.split(",") for line in text.splitlines()])
        for text in (out, Path("predictions.csv").read_text())
    )
    assert code == 0 and (printed[:, 0] == kept[:, 0]).all()
    np.testing.assert_allclose(printed[1:, 1:].astype(float), kept[1:, 1:].astype(float))
    assert pushsaga("report", "run")[0] == 0
    return stored


def test_a_stored_run_of_format_3_opens_predicts_and_resumes(pushsaga):
    """Its preconditioner has two levels, which no earlier format holds."""
    stored = opened(pushsaga, 3)
    assert (stored.epochs, stored.preconditioned) == (6, True) and len(stored.coefficients) > 200
    resumed = ps.resume("run", epochs=500, tolerance=1e-12, quiet=True)
    for now, then in zip(resumed.record.metrics, stored.record.metrics, strict=False):
        assert now.items() >= then.items()
    assert resumed.status == "converged" and not resumed.history.gap.max() > stored.history.gap[0]


def test_a_stored_run_of_format_2_opens_predicts_and_resumes(pushsaga):
    stored = opened(pushsaga, 2)
    assert (stored.rounds, stored.preconditioned, len(stored.coefficients)) == (24, True, 15)
    resumed = ps.resume("run", epochs=200, tolerance=1e-12, quiet=True)
    for now, then in zip(resumed.record.metrics, stored.record.metrics, strict=False):
        assert now.items() >= then.items()
    assert resumed.status == "converged" and not any("goes back" in n for n in resumed.notes)
    assert resumed.history.gap[len(stored.history) :].max() < stored.gap


def test_a_stored_run_of_format_1_opens_predicts_and_resumes(pushsaga):
    stored = opened(pushsaga, 1)
    assert (stored.epochs, len(stored.history)) == (3, 4)
    resumed = ps.resume("run", epochs=6, quiet=True)
    whole = ps.run("run/config.toml", quiet=True)
    assert len(stored.record.metrics) == 4
    for now, then in zip(resumed.record.metrics, stored.record.metrics, strict=False):
        assert now.items() >= then.items()  # a resumed run may have more columns
    np.testing.assert_allclose(resumed.model.nodes, whole.model.nodes, atol=1e-12)
