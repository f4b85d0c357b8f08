"""On worker processes. Functions sent to them are nested, so that they are pickled by value."""

import _thread
import os
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import krcd
from krcd.data.from_formula import study_from_formula
from krcd.errors import DataError

distributed = pytest.importorskip("distributed")

FORMULA = "Y ~ T + X + g"
PATIENCE = 60  # seconds, spent only by a test that is failing


def cluster_sums(n_groups):
    def work(block):
        assert 0 < len(block) <= 32
        sums = np.zeros((n_groups, 2 + block.x.shape[1]))
        rows = np.column_stack([block.y, block.t, block.x])
        np.add.at(sums, block.groups, rows * block.weights[:, None])
        return sums

    return work


def total(rows, work, **options):
    return rows.total(work, **{"block_rows": 32, "label": "Summing", "progress": False} | options)


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_sums_match_pandas_and_are_the_same_on_any_scheduler(client, frame, split):
    import dask

    rows = study_from_formula(split(frame), FORMULA, groups="site", weights="W").rows
    rest = frame.dropna()
    columns = rest[["Y", "T", "X"]].assign(**{level: 1.0 * (rest.g == level) for level in "pqr"})
    expected = columns.mul(rest.W, axis=0).groupby(rest.site).sum()
    found = total(rows, cluster_sums(rows.n_groups))
    assert_allclose(found, expected, atol=1e-11)
    with dask.config.set(scheduler="synchronous"):
        assert_array_equal(total(rows, cluster_sums(rows.n_groups)), found)
    for count in (0, 3, 40, 10**6):
        assert_array_equal(rows.head(count).y, rest.Y[:count])


@pytest.mark.parametrize("options", [{}, {"groups": "site", "weights": "W"}])
@pytest.mark.parametrize("method", ["paper", "adaptive"])
def test_results_match_memory(client, frame, split, method, options):
    expected = krcd.test(frame, FORMULA, method=method, **options)
    found = krcd.test(split(frame), FORMULA, method=method, **options)
    assert found.nobs == expected.nobs < 500
    assert np.isfinite(expected.zvalues).all()
    assert_allclose(found.zvalues, expected.zvalues, rtol=0, atol=1e-6)
    assert_allclose(found.pvalue, expected.pvalue, rtol=1e-5)


def test_blocks_run_on_workers_in_order_with_one_blas_thread(client, frame, split, capsys):
    def work(block):
        from threadpoolctl import threadpool_info

        threads = {lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas"}
        return [(os.getpid(), threads, block.y)]

    rows = study_from_formula(split(frame), "Y ~ T").rows
    pids, threads, outcomes = zip(*total(rows, work, block_rows=100, progress=True), strict=True)
    assert os.getpid() not in pids
    assert set().union(*threads) <= {1}
    assert_array_equal(np.concatenate(outcomes), frame.Y.dropna())
    assert "Summing" in capsys.readouterr().err


def test_an_error_on_a_worker_keeps_its_type(client, frame, split):
    frame.loc[590, "T"] = np.inf
    with pytest.raises(DataError, match="'T' has infinite"):
        study_from_formula(split(frame), "Y ~ T")


def test_ctrl_c_withdraws_the_pass(client, frame, split):
    def work(block):
        from distributed import Event

        Event("started").set()
        Event("interrupted").wait(60)
        return len(block)

    def interrupt():
        if distributed.Event("started", client).wait(PATIENCE):
            _thread.interrupt_main()

    rows = study_from_formula(split(frame), "Y ~ T").rows
    with ThreadPoolExecutor(1) as pool, pytest.raises(KeyboardInterrupt):
        pool.submit(interrupt)
        total(rows, work)
    wait_until(lambda: not client.cluster.scheduler.tasks)
    distributed.Event("interrupted", client).set()
    assert total(rows, len) == 500


def test_closing_a_worker_in_mid_pass_changes_nothing(client, frame, split):
    # Comes last, because it leaves the module's cluster with one worker.
    scheduler = client.cluster.scheduler
    data = split(frame, edges=range(0, 601, 30))
    rows = study_from_formula(data, FORMULA, groups="site", weights="W").rows
    sums = cluster_sums(rows.n_groups)
    expected = total(rows, sums)
    leaving = min(scheduler.workers)

    def work(block):
        from distributed import Event, get_worker

        # One worker finishes a partition and stalls in its next, while the other waits.
        worker = get_worker()
        worker.blocks_seen = getattr(worker, "blocks_seen", 0) + 1
        if worker.address == leaving and worker.blocks_seen == 2:
            Event("stalled").set()
            time.sleep(60)
        if worker.address != leaving:
            Event("closed").wait(60)
        return sums(block)

    def close_worker():
        assert distributed.Event("stalled", client).wait(PATIENCE)
        (nanny,) = (n for n in client.cluster.workers.values() if n.worker_address == leaving)
        client.sync(nanny.close, timeout=0.5)
        wait_until(lambda: leaving not in scheduler.workers)
        distributed.Event("closed", client).set()

    with ThreadPoolExecutor(1) as pool:
        closing = pool.submit(close_worker)
        found = total(rows, work)
    closing.result()
    assert len(scheduler.workers) == 1
    assert_array_equal(found, expected)
