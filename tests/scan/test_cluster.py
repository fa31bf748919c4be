import importlib
import os
import pickle
import signal
import sys
import threading

import equinox as eqx
import jax
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import jaxplankton as jp
from jaxplankton._scan.cluster import Cluster
from jaxplankton._scan.shipping import pack

USERS_FILE = """
import jaxplankton as jp

def saturating(P):
    return P / (1 + P)

class Lake(jp.Model):
    states = ("P", "Z")
    y0 = (1.0, 0.5)
    K: float = jp.parameter(3.0, "capacity", "mg")
    q: float = 0.2

    def rates(self, t, y):
        P, Z = y
        return P * (1 - P / self.K) - saturating(P) * Z, (0.5 * saturating(P) - self.q) * Z
"""


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture
def lake(client, tmp_path, monkeypatch):
    """A model from a file that the workers cannot import."""
    (tmp_path / "my_lake.py").write_text(USERS_FILE)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("my_lake").Lake()
    del sys.modules["my_lake"]


def test_a_class_sent_by_value_keeps_its_fields():
    class Loss(eqx.Module):
        rate: jax.Array

        def __init__(self, days):
            self.rate = 1 / days

    class Base(jp.Model):
        states = ("P",)
        y0 = (1.0,)
        r: float = jp.parameter(2.0, "growth", "per day")
        label: str = "lake"

        def rates(self, t, y):
            return self.r * y

    class Grazed(Base):
        loss: Loss = eqx.field(default_factory=lambda: Loss(4.0))
        weights: list = (1.0, 2.0)

        def rates(self, t, y):
            return super().rates(t, y) - self.loss.rate * self.weights[1] * y

    copy = pickle.loads(pack(Grazed(r=3.0)))
    assert type(copy) is not Grazed and str(copy) == str(Grazed(r=3.0)) and copy.label == "lake"
    assert jax.jit(lambda m: m(0.0, np.ones(1)))(copy) == 2.5
    assert type(copy)(loss=type(copy.loss)(days=2.0))(0.0, np.ones(1)) == 1.0


@pytest.mark.slow
def test_workers_compile_a_users_model_once_and_one_may_die(client, lake, tmp_path, monkeypatch):
    def fn(m):
        return {"y": jp.equilibrium(m, (0.3, 1.0)).y}

    def count_programs():
        from jaxplankton._scan.cluster import _programs

        return _programs.cache_info().misses

    grid = {"q": np.linspace(0.05, 0.2, 200), "K": np.linspace(1, 3, 50)}
    expected = jp.scan(fn, lake, grid)
    np.testing.assert_allclose(expected.y[:, 0, 0], grid["q"] / (0.5 - grid["q"]), rtol=1e-9)
    xr.testing.assert_identical(jp.scan(fn, lake, grid, client=client), expected)
    assert max(client.run(count_programs).values()) == 1

    victims, submit, sent = list(client.run(os.getpid).values()), Cluster.submit, []

    def submit_then_kill(self, values, budget):
        sent.append(submit(self, values, budget))
        if len(sent) == 6:
            os.kill(victims[0], signal.SIGKILL)
        return sent[-1]

    monkeypatch.setattr(Cluster, "submit", submit_then_kill)
    xr.testing.assert_identical(jp.scan(fn, lake, grid, client=client, store=tmp_path / "s"), expected)
    assert len(sent) > 6
    client.wait_for_workers(2)
    assert victims[0] not in client.run(os.getpid).values()


def test_what_cannot_be_sent_or_repeated_is_refused(client, lake):
    lock = threading.Lock()
    with pytest.raises(ValueError, match="cannot be sent"):
        jp.scan(lambda m: m.K + lock.locked(), lake, {"K": [1]}, client=client)
    with pytest.raises(RuntimeError, match="something other than"):
        jp.scan(lambda m: m.K + os.getpid(), lake, {"K": [1]}, client=client)
