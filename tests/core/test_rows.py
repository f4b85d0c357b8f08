"""Sums over blocks in memory: their threads, their progress bar, and stopping them."""

import sys
import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from krcd import progress
from krcd.engine.covariance import GroupSums
from krcd.rows.blocks import Block
from krcd.rows.memory import MemoryRows

ROWS = MemoryRows(Block(np.arange(1000.0), np.zeros(1000), np.empty((1000, 0))))


def total(work, show=False):
    return ROWS.total(work, block_rows=7, label="Adding", progress=show)


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_blocks_are_added_in_order_while_blas_has_one_thread():
    assert total(lambda block: block.y.tolist()) == list(range(1000))
    assert total(lambda block: [] if block.y[0] else [blas_threads()]) == [{1}]


def test_a_thread_limit_of_one_starts_no_thread():
    with threadpool_limits(1):
        assert set(total(lambda block: [threading.get_ident()])) == {threading.get_ident()}


def test_an_interrupt_abandons_the_remaining_blocks():
    seen = []

    def work(block):
        seen.append(block)
        if block.y[0] == 21:
            raise KeyboardInterrupt
        return 0

    with threadpool_limits(2):
        before = blas_threads()
        with pytest.raises(KeyboardInterrupt):
            total(work)
        assert blas_threads() == before
    assert len(seen) < 12


@pytest.mark.parametrize(
    ("show", "terminal", "drawn"),
    [(None, True, True), (None, False, False), (False, True, False), (True, False, True)],
)
def test_the_progress_bar(show, terminal, drawn, capsys, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    assert total(len, show) == 1000
    assert ("Adding" in capsys.readouterr().err) == drawn


@pytest.mark.parametrize("n_groups", [3, 900])
def test_cluster_sums_merge_across_blocks(n_groups):
    groups = np.random.default_rng(0).integers(n_groups, size=1000)
    sums = total(lambda block: GroupSums.of(block.y[None], groups[block.y.astype(int)]))
    expected = np.bincount(groups, ROWS.data.y)[np.unique(groups)]
    np.testing.assert_array_equal(sums.table(), expected[None])
