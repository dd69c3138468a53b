"""Work that is shared out among threads."""

import threading
from contextvars import ContextVar

import pytest

from pushsaga_ray.threads import shared_out
from tests.helpers import rows, train


def test_the_helpers_work_in_the_callers_context_and_the_order_is_kept():
    name, all_three = ContextVar("name"), threading.Barrier(3, timeout=60)
    name.set("caller")

    def work(item):
        all_three.wait()
        return item, name.get()

    assert shared_out(work, range(6), 3) == [(item, "caller") for item in range(6)]


def test_the_error_of_the_first_item_is_raised_though_it_comes_last():
    has_failed = threading.Event()

    def work(item):
        if item == 0:
            has_failed.wait(60)
        has_failed.set()
        raise IndexError(item)

    with pytest.raises(IndexError, match="0"):
        shared_out(work, range(4), 2)


def test_work_may_share_out_more_work():
    assert shared_out(lambda n: sum(shared_out(abs, range(n), 2)), range(5), 2) == [0, 0, 1, 3, 6]


def test_small_shards_get_one_thread_once_their_size_is_known():
    shards = [rows(seed=seed) for seed in range(4)]
    assert train(shards=shards, threads=None, epochs=0).summary["threads"] == 1
