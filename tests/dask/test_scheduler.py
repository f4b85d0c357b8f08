"""A pass runs where `compute` would run it."""

import os

import pytest

from krcd.rows.dask import _current_client, sum_partitions

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")


def runs_here():
    def process(_):
        return [os.getpid()]

    return sum_partitions(process, [dask.delayed(0)], label="", progress=False) == [os.getpid()]


def test_the_default_client_is_used_unless_a_local_scheduler_is_asked_for(shared_client):
    assert _current_client() is None and runs_here()
    with distributed.Client(shared_client.cluster) as default:
        assert _current_client() is default and not runs_here()
        with dask.config.set(scheduler="threads"):
            assert _current_client() is None and runs_here()
        with dask.config.set(scheduler=shared_client):
            assert _current_client() is shared_client
    with shared_client.as_current():
        assert _current_client() is shared_client and not runs_here()
