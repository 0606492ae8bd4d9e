"""A lazy `infer` may read its source twice, and never gives a row another row's numbers."""

import polars as pl
import pytest
from polars.io.plugins import register_io_source
from polars.testing import assert_frame_equal

from polars_cast import PanelError
from polars_cast._tables import lazy_result

from ..panels import ADDED, infer

pytestmark = pytest.mark.parametrize("engine", ["in-memory", "streaming"])


def as_a_service_would(frames):
    """A source that gives the next of `frames` whenever it is read."""
    remaining = iter(frames)

    def batches(columns, predicate, n_rows, _):
        frame = next(remaining).filter(True if predicate is None else predicate)
        yield frame.select(columns or pl.all())[:n_rows]

    return register_io_source(batches, schema=frames[0].schema)


def assert_right(result, panel):
    assert_frame_equal(result.sort("unit", "period"), infer(panel).sort("unit", "period"))


CHANGES = {
    "order": lambda x: x.reverse(),
    "two units swapped": lambda x: x.with_columns(pl.col("unit").replace({1: 2, 2: 1})),
    "rows added": lambda x: pl.concat([x, x.tail(3)]),
    "rows lost": lambda x: x.head(-3),
    "outcomes": lambda x: x.with_columns(pl.col("outcome") + 1),
    "a control's outcomes": lambda x: x.with_columns(
        pl.col("outcome") + pl.col("treated_from").is_null()
    ),
    "who is treated": lambda x: x.with_columns(pl.col("treated_from").fill_null(13)),
}
KEPT = {"all": ADDED, "ite": ["ite"], "counterfactual": ["counterfactual"], "atet": ["atet"]}
each_change = pytest.mark.parametrize(("change", "kept"), [(c, k) for c in CHANGES for k in KEPT])


@each_change
def test_a_file_that_changes_after_the_fit(panel, tmp_path, monkeypatch, engine, change, kept):
    """Either both reads saw the old file, or the query fails."""
    path, fit = tmp_path / "in.csv", lazy_result.fit_groups
    panel.write_csv(path)
    expected = infer(pl.read_csv(path)).select("unit", "period", "outcome", *KEPT[kept])
    query = infer(pl.scan_csv(path)).select(expected.columns)

    def fit_then_change(*arguments):
        pieces = fit(*arguments)
        CHANGES[change](panel).write_csv(tmp_path / "new.csv")
        (tmp_path / "new.csv").replace(path)
        return pieces

    monkeypatch.setattr(lazy_result, "fit_groups", fit_then_change)
    try:
        result = query.collect(engine=engine)
    except PanelError as error:
        result = str(error)
    if isinstance(result, str):
        assert "changed between the fit and the result" in result
    else:
        assert_frame_equal(result, expected)


@each_change
def test_a_source_wrongly_taken_to_be_steady_is_caught(panel, monkeypatch, engine, change, kept):
    monkeypatch.setattr("polars_cast._api.lazy.can_read_twice", lambda _: True)
    query = infer(as_a_service_would([panel, CHANGES[change](panel)])).select(KEPT[kept])
    with pytest.raises(PanelError, match="changed between the fit and the result"):
        query.collect(engine=engine)


@pytest.mark.parametrize("role", ["weights", "covariates", "cluster"])
def test_every_fitted_column_is_checked(panel, monkeypatch, engine, role):
    monkeypatch.setattr("polars_cast._api.lazy.can_read_twice", lambda _: True)
    reads = [panel.with_columns(x=1 + pl.col("unit") % groups) for groups in (20, 19)]
    query = infer(as_a_service_would(reads), estimator="augmented", **{role: "x"})
    with pytest.raises(PanelError, match="changed between the fit and the result"):
        query.collect(engine=engine)


def test_a_choice_of_units_that_does_not_repeat(panel, engine):
    name = pl.col("unit").cast(pl.String)
    chosen = name.is_in(name.unique().head(12).implode())
    query = panel.lazy().with_columns(treated_from=pl.when(chosen).then(12))
    result = infer(query).collect(engine=engine)
    assert_right(result, result.select(panel.columns))


def test_a_source_that_can_be_read_only_once(panel, engine):
    assert_right(infer(as_a_service_would([panel])).collect(engine=engine), panel)


UNSTEADY = {
    "shuffled": lambda q: q.sort(pl.int_range(pl.len()).shuffle()),
    "grouped": lambda q: q.group_by("unit", "period").first(),
    "unique": lambda q: q.unique(),
    "joined": lambda q: q.drop("treated_from").join(
        q.select("unit", "treated_from").unique(), on="unit"
    ),
    "cached": lambda q: q.cache(),
    "a union": lambda q: pl.union([q.filter(pl.col("unit") % 2 == side) for side in (0, 1)]),
}


@pytest.mark.parametrize("step", UNSTEADY)
def test_sources_in_no_set_order(panel, engine, step):
    result = infer(UNSTEADY[step](panel.lazy())).collect(engine=engine)
    assert_right(result.select(*panel.columns, *ADDED), panel)


IDS = {
    "categorical": pl.col("unit").cast(pl.String).cast(pl.Categorical),
    "float": pl.col("unit") / 2,
    "struct": pl.struct(a=pl.col("unit") // 4, b=pl.col("unit") % 4),
}


@pytest.mark.parametrize("kind", IDS)
def test_any_id_and_any_column_name(panel, engine, kind):
    frame = panel.with_columns(unit=IDS[kind], slot=1, stamp=2).rename({"outcome": "^.*$"})
    lazy = infer(frame.lazy(), outcome="^.*$").collect(engine=engine)
    assert lazy.equals(infer(frame, outcome="^.*$"))


def test_chained_fits_run_once_each(panel, monkeypatch, engine):
    calls, fit = [], lazy_result.fit_groups
    monkeypatch.setattr(lazy_result, "fit_groups", lambda *a: calls.append(1) or fit(*a))
    infer(infer(infer(panel.lazy()), prefix="b_"), prefix="c_").collect(engine=engine)
    assert len(calls) == 3
