"""Read the user's query: count it, fingerprint it, or copy it. Each says why if it cannot."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import polars as pl

from .._common.errors import Code, PanelError
from .failures import FAILURES, from_the_system, quoted
from .location import Location, sink_query
from .workspace import ROW_GROUP, Workspace


@dataclass(frozen=True)
class SharedQuery:
    """A query as it travels to a worker."""

    # It may hold the input's credentials, and a cluster logs the arguments of a task that fails.
    pickled: bytes = field(repr=False)

    def load(self) -> pl.LazyFrame:
        query: pl.LazyFrame = pickle.loads(self.pickled)
        return query


@contextmanager
def reading() -> Iterator[None]:
    """Word a failure as one of the input, unless it is the system's, such as a full disk."""
    try:
        yield
    except (OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        input_is_out_of_reach = isinstance(error, FileNotFoundError | PermissionError)
        if from_the_system(error) and not input_is_out_of_reach:
            raise OSError(quoted(error)) from None
        raise PanelError(
            f"Could not read the input: {quoted(error)}. If its files have changed since "
            "the query was made, scan them again once they are complete.",
            Code.STORAGE,
        ) from None


def count_rows(frame: pl.LazyFrame) -> int:
    with reading():
        try:
            return int(frame.select(pl.len()).collect(engine="streaming").item())
        except pl.exceptions.PolarsError as error:
            # Polars refuses a count that is too large, in one of two wordings.
            if "rt64" in str(error) or "`u128` to `u32`" in str(error):
                raise PanelError(
                    f"The input has over {2**32 - 1:,} rows, the most that this build of Polars "
                    'can count. Run pip install "polars[rt64]", here and on every worker.',
                    Code.TOO_LARGE_A_PANEL,
                ) from error
            raise


def fingerprint(frame: pl.LazyFrame) -> int:
    """The sum of the rows' hashes: blind to order, but not to a row lost, repeated or altered."""
    row_hash = pl.struct(pl.all()).hash()
    total = row_hash.cast(pl.Int128).sum()
    return int(frame.select(total).collect(engine="streaming").item())


def snapshot(source: pl.LazyFrame, space: Workspace) -> Location:
    """Run the query once, whatever it is, into a file that nothing else will change."""
    file = space.attempt()
    with space.writing(), reading():
        sink_query(source, file, compression="lz4", statistics=False, row_group_size=4 * ROW_GROUP)
    return file


def shareable(source: pl.LazyFrame) -> SharedQuery | None:
    """The query as a worker gets it, if a range of its rows looks cheap to read alone.

    The plan's text is no API, so this is a guess, and a wrong one costs only time.
    """
    try:
        plan = source.slice(1, 1).explain()
        one_scan = plan.count("SCAN") == plan.count("Parquet SCAN") == plan.count("SLICE") == 1
        sliced = "SLICE: Positive { offset: 1, len: 1 }" in plan
        holds_a_frame = "DF [" in plan
        if one_scan and sliced and not holds_a_frame:
            return SharedQuery(pickle.dumps(source))
        return None
    except FAILURES:
        return None
