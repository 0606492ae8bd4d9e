"""The package as others see it: its types and its signatures."""

import inspect
from dataclasses import fields
from typing import get_type_hints

import polars as pl
import pytest

import polars_cast
from polars_cast._api import call
from polars_cast._common.options import Options
from polars_cast._report.plot import Plots


@pytest.mark.parametrize(
    ("dictionary", "names"),
    [
        (polars_cast.PanelColumns, ["design", "power", "fit"]),
        (polars_cast.PanelArguments, ["infer", "fit", "effects", "infer_partitioned"]),
    ],
)
def test_the_typed_dictionaries_hold_only_arguments_that_are_taken(dictionary, names):
    for name in names:
        parameters = inspect.signature(getattr(polars_cast, name)).parameters
        assert set(get_type_hints(dictionary)) <= set(parameters)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (polars_cast.infer, polars_cast.fit),
        (polars_cast.infer, polars_cast.infer_partitioned),
        (polars_cast.infer_partitioned, polars_cast.fit_partitioned),
        (polars_cast.infer, polars_cast.effects),
        (polars_cast.Fit.effects, polars_cast.effects),
        (polars_cast.Fit.effects, Plots.effects),
        (polars_cast.Fit.event_study, Plots.event_study),
        (polars_cast.Fit.sensitivity, Plots.sensitivity),
    ],
)
def test_repeated_signatures_agree(first, second):
    """They are written out for editors and mypy, so nothing else keeps them in step."""
    ours, theirs = (inspect.signature(function).parameters for function in (first, second))
    shared = sorted(ours.keys() & theirs.keys())
    assert len(shared) > 3
    assert [ours[name] for name in shared] == [theirs[name] for name in shared]


# A value for each option that is not its default in any signature.
UNUSUAL = {
    "estimator": "other",
    "rank": 3,
    "half_life": 2.5,
    "trends": "parallel",
    "season": 7,
    "level": 0.9,
    "inference": "robust",
    "anticipation": 2,
    "never_treated": -1,
    "missing": "drop",
    "outliers": "drop",
    "logged": True,
    "exits": "follow",
    "strict": False,
}
# The options that have no meaning for a function.
NOT_TAKEN = {
    "problems": set(),
    "backtest": set(),
    "infer": set(),
    "effects": set(),
    "infer_partitioned": set(),
    "fit": {"strict"},
    "fit_partitioned": {"strict"},
    "power": {"anticipation", "never_treated", "exits"},
}


class ParsedError(Exception):
    pass


@pytest.mark.parametrize("name", NOT_TAKEN)
def test_every_function_takes_every_option_and_passes_it_on(name, monkeypatch):
    function = getattr(polars_cast, name)
    parameters = inspect.signature(function).parameters
    assert set(UNUSUAL) == {field.name for field in fields(Options)}
    assert set(UNUSUAL) - set(parameters) == NOT_TAKEN[name]

    def stop(schema, roles):
        raise ParsedError(roles, checked.pop())

    checked = []
    monkeypatch.setattr(call, "check_options", checked.append)
    monkeypatch.setattr(call.Columns, "parse", stop)
    given = {option: value for option, value in UNUSUAL.items() if option in parameters}
    columns = {role: role for role, p in parameters.items() if "polars.expr" in str(p.annotation)}
    columns.pop("by", None)
    required = {key: 1 for key in ("directory", "periods") if key in parameters}
    with pytest.raises(ParsedError) as caught:
        function(pl.DataFrame(), **given, **columns, **required)
    roles, options = caught.value.args
    assert roles == columns
    assert {option: getattr(options, option) for option in given} == given
