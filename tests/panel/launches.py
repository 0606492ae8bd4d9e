"""A noise-free panel whose effect is 5, and the means to follow a message's advice on it."""

import ast
import re
import warnings
from contextlib import suppress

import polars as pl
import pytest

from polars_cast import PanelError

from ..panels import infer


def exact(periods, launch, first, never=None):
    """Six units over `periods`. Unit 0 has `launch`, and gains 5 from position `first` on."""
    periods, launches = (
        pl.Series(periods),
        pl.Series(launch if isinstance(launch, pl.Series) else [launch]),
    )
    u, k = pl.col("unit"), pl.col("k")
    return (
        pl.DataFrame({"unit": range(6), "launch": launches.extend_constant(never, 5)})
        .join(pl.DataFrame({"when": periods, "k": range(len(periods))}), how="cross")
        .sort("unit", "k")
        .with_columns(on=(u == 0) & (k >= first))
        .with_columns(outcome=(u + 1.0) * (10 + k) + 5 * pl.col("on"))
    )


def settings(**arguments):
    treatment = None if "treated" in arguments else "launch"
    return {"time": "when", "treated_from": treatment, "rank": 1} | arguments


def assert_five(result):
    assert result["ite"].is_not_null().equals(result["on"], check_names=False)
    assert result["ite"].drop_nulls().to_numpy() == pytest.approx(5)


def complaint(frame, run=infer, **arguments):
    """The first warning, or else the error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            run(frame, **settings(**arguments))
        except PanelError as error:
            return str(caught[0].message if caught else error)
    (warning,) = caught
    return str(warning.message)


def advice(message):
    """The arguments of each cure in a message, such as "pass time=pl.col('t') + 1"."""
    cures = []
    for match in re.finditer(r"(?:pass|use|as in|such as) (?=[a-z_]+=)", message):
        rest = message[match.end() :]
        for end in reversed([stop.start() for stop in re.finditer(r"[.;]( |$)| instead", rest)]):
            with suppress(SyntaxError):
                ast.parse(call := f"dict({rest[:end]})", mode="eval")
                cures.append(eval(call, {"pl": pl}))
                break
    return cures
