"""Tables straight from frames, and groups that fail."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from polars_cast import PanelError, PanelWarning, effects, infer_partitioned, simulate

from ..panels import ADDED, NAMES, fit, infer

unit, period, outcome = pl.col("unit"), pl.col("period"), pl.col("outcome")
EARLY = ((pl.col("event_time") + pl.col("unit") % 2) < 2).alias("early")


def product(name, seed):
    panel = (
        simulate(30, 14, seed=seed).filter(period >= seed).select(*NAMES.values(), region=unit % 2)
    )
    return panel.with_columns(outcome + 20, product=pl.lit(name))


@pytest.fixture(scope="module")
def sound():
    return pl.concat([product("tea", 1), product("jam", 2)]).sample(
        fraction=1, shuffle=True, seed=0
    )


@pytest.fixture(scope="module")
def mixed(sound):
    broken = [
        product("all at once", 3).with_columns(treated_from=pl.lit(8, pl.Int64)),
        product("also at once", 4).with_columns(treated_from=pl.lit(9, pl.Int64)),
        product("twice", 5).with_columns(period.replace(9, 8)),
        product("endless", 6).with_columns(outcome / (period - 9)),
        product("nameless", 7).with_columns(unit.replace(3, None)),
    ]
    return pl.concat([broken[0], sound, *broken[1:]])


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("per", "table"),
    [
        ("period", {"scale": "lift", "cumulative": True, "simultaneous": True}),
        ("event_time", {"by": "region"}),
        ("cohort", {"by": EARLY}),
        ("unit", {"scale": "total"}),
        ("overall", {}),
    ],
)
def test_effects_are_each_groups_own(sound, lazy, per, table):
    options = {"estimator": "augmented", "anticipation": 1}
    frame = sound.lazy() if lazy else sound
    found = frame.cast_panel.effects(per, **NAMES, **options, **table, over="product")
    assert isinstance(found, type(frame))
    for name in ("jam", "tea"):
        alone = fit(sound.filter(product=name), **options)
        expected = alone.effects(per, **table).with_columns(rank=pl.lit(alone.rank, pl.Int64))
        assert_frame_equal(found.lazy().filter(product=name).drop("product").collect(), expected)
    assert found.collect_schema() == found.lazy().collect().schema


@pytest.mark.parametrize("engine", ["in-memory", "streaming"])
def test_nothing_after_a_lazy_table_changes_it(sound, engine):
    eager, lazy = (effects(x, **NAMES, over="product") for x in (sound, sound.lazy()))
    for query in (lambda q: q.filter(period > 12), lambda q: q.head(2), lambda q: q.select("se")):
        assert_frame_equal(query(lazy).collect(engine=engine), query(eager))


def test_failed_groups_get_nulls_and_one_warning(mixed, sound, run):
    with pytest.raises(PanelError, match="In group product='all at once'"):
        run(mixed, over="product")
    with pytest.warns(PanelWarning) as caught:
        result = run(mixed, over="product", strict=False)
    (message,) = (str(warning.message) for warning in caught)
    assert "5 groups of 7" in message
    assert "too few controls in 2 groups" in message
    good = pl.col("product").is_in(["tea", "jam"])
    assert_frame_equal(result.filter(good), infer(sound, over="product"))
    assert result.filter(~good).select(pl.all_horizontal(pl.col(ADDED).is_null()).all()).item()


def test_the_table_says_why(mixed):
    with pytest.warns(PanelWarning, match="5 groups"):
        table = effects(mixed.lazy(), "overall", **NAMES, over="product", strict=False).collect()
    errors = dict(table.select("product", "error").rows())
    assert table["effect"].is_null().equals(table["error"].is_not_null(), check_names=False)
    assert errors["tea"] is None
    for name, cause in [("twice", "duplicate"), ("endless", "infinite"), ("nameless", "is null")]:
        assert cause in errors[name]


def test_every_group_may_fail(mixed):
    frame, arguments = mixed.filter(product="twice"), {"over": "product", "strict": False}
    with pytest.warns(PanelWarning, match="1 group of 1"):
        assert infer(frame, **arguments)["ite"].null_count() == frame.height
    with pytest.warns(PanelWarning, match="1 group of 1"):
        assert effects(frame, **NAMES, **arguments, by=EARLY)["error"].null_count() == 0


def test_partitioned_groups_fail_alike(mixed, tmp_path):
    arguments = NAMES | {"over": "product", "strict": False}
    with pytest.warns(PanelWarning, match="5 groups of 7"):
        found = infer_partitioned(mixed, tmp_path / "out", **arguments, memory_budget=500_000)
    with pytest.warns(PanelWarning):
        expected = infer(mixed, **arguments)
    assert_frame_equal(found.collect().sort(mixed.columns), expected.sort(mixed.columns))


@pytest.mark.parametrize(
    "arguments", [{"rank": -1}, {"outcome": "sales"}, {"over": None}, {"strict": "no"}]
)
def test_errors_in_the_arguments_still_raise(sound, arguments):
    with pytest.raises(PanelError):
        infer(sound.lazy(), **{"over": "product", "strict": False} | arguments)


def test_a_key_named_as_a_figure_is_refused(sound):
    with pytest.raises(PanelError, match="two columns named 'rank'"):
        effects(sound.rename({"product": "rank"}).lazy(), **NAMES, over="rank")
