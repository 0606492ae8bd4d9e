"""Progress bars for long work."""

import sys
from collections.abc import Iterable
from typing import TypeVar

Item = TypeVar("Item")

_PATIENCE = 1.0  # seconds before a bar appears unasked


def progress_bar(
    items: Iterable[Item], total: int, description: str, switch: bool | None
) -> Iterable[Item]:
    """`switch` None shows a bar only where someone is watching: a terminal or a notebook."""
    if switch is False or (switch is None and not _interactive()):
        return items
    # The text bar, because the notebook widget needs a package that we cannot count on.
    from tqdm import tqdm

    return tqdm(items, description, total, leave=False, delay=0 if switch else _PATIENCE)


def _interactive() -> bool:
    in_notebook = "ipykernel" in sys.modules or "marimo" in sys.modules
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
