"""Long panels, and the cores that we may use."""

import os
import tracemalloc

import pytest
from numpy.testing import assert_allclose

from polars_cast import PanelError, simulate
from polars_cast._core.blocks import arrays, threads
from polars_cast._core.estimators.cast import paper_variance
from polars_cast._core.inference import robust

from ..panels import MODES, fit, quietly

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("inference", MODES)
def test_a_long_panel_needs_nothing_as_large_as_periods_squared(inference):
    frame = simulate(12, 12_000, n_cohorts=2)
    tracemalloc.start()
    fitted = fit(frame, rank=2, inference=inference)
    tables = [fitted.effects(per) for per in ("event_time", "cohort", "unit", "overall")]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert min(table["se"].min() for table in tables) > 0
    assert peak < 8 * 3600**2 / 2  # 3,600 periods are treated


@pytest.mark.parametrize("inference", MODES)
@pytest.mark.parametrize(
    ("n_cohorts", "kept", "tolerance"), [(1, 1, 1e-9), (4, 1, 2e-3), (4, 0.95, 0.05)]
)
def test_the_long_route_gives_the_same(inference, n_cohorts, kept, tolerance, monkeypatch):
    frame = simulate(20, 300, n_cohorts=n_cohorts, autocorrelation=0.7).sample(
        fraction=kept, seed=0
    )

    def errors():
        with quietly():
            return fit(frame, rank=2, inference=inference).effects("unit")["se"]

    expected = errors()
    monkeypatch.setattr(robust, "_MOST_PRODUCTS", 0)
    monkeypatch.setattr(paper_variance, "_MOST_WEIGHTS", 0)
    assert_allclose(errors(), expected, rtol=tolerance if inference == "robust" else 1e-9)


def test_what_is_too_long_is_refused_with_a_table_that_works(panel, monkeypatch):
    monkeypatch.setattr(arrays, "MOST_NUMBERS", 10)
    fitted = fit(panel, inference="robust")
    for ask in (lambda: fitted.effects("overall"), fitted.placebo):
        with pytest.raises(PanelError, match='per "period" or "event_time"'):
            ask()
    assert fitted.effects("event_time").height == fitted.effects("period").height == 4
    assert "too many treated periods" in repr(fitted)
    assert "By period" in repr(fitted)


@pytest.mark.parametrize(
    ("setting", "cores", "quota", "expected"),
    [
        ("", 64, "max 100000", 8),
        ("3", 64, "max 100000", 3),
        ("16", 1, "max 100000", 1),
        ("", 64, "150000 100000", 2),
        ("", 4, "-1 100000", 4),
    ],
)
def test_threads_keep_to_every_limit(setting, cores, quota, expected, monkeypatch, tmp_path):
    (tmp_path / "cpu.max").write_text(quota)
    monkeypatch.setattr(threads, "_QUOTAS", [[tmp_path / "cpu.max"], [tmp_path / "absent"]])
    monkeypatch.setenv("POLARS_MAX_THREADS", setting)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(cores), raising=False)
    assert threads.thread_count() == expected
