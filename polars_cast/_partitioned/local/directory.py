"""What a result directory may hold, and who may use it."""

import os
import re
import shutil
import stat
from contextlib import suppress
from pathlib import Path

from ..._common.errors import Code, Offenders, PanelError, show
from ..workspace import RESULT_NAME

# What a file manager leaves in a folder that was only looked at.
_LITTER = re.compile(
    r"\._.*|\.DS_Store|\.localized|Icon\r|\.directory|(eh)?thumbs(_vista)?\.db|desktop\.ini",
    re.IGNORECASE,
)


def result_files(directory: Path) -> list[Path]:
    """The result in the directory, which must hold nothing else of the user's."""
    if not directory.exists():
        return []
    if not directory.is_dir():
        raise PanelError(f"{directory} is a file. Give a new or empty directory.", Code.STORAGE)
    entries = sorted(entry for entry in directory.iterdir() if not _is_litter(entry))
    others = [entry.name for entry in entries if not _is_result_file(entry)]
    if others:
        files = Offenders.from_names("other file", len(others), map(show, others))
        raise PanelError(f"{directory} holds {files}. Give a new or empty directory.", Code.STORAGE)
    return entries


def _is_litter(entry: Path) -> bool:
    return not entry.is_dir() and _LITTER.fullmatch(entry.name) is not None


def _is_result_file(entry: Path) -> bool:
    return not entry.is_dir() and RESULT_NAME.fullmatch(entry.name) is not None


def copy_access(model: Path, folder: Path) -> None:
    """Give a folder another's owner, group, mode and access lists, as far as we are allowed."""
    status = model.stat()
    if hasattr(os, "chown"):  # Windows has neither owner nor group
        # Apart, since a user may change the group but not the owner. An id of −1 changes nothing.
        with suppress(OSError):
            os.chown(folder, uid=-1, gid=status.st_gid)
        with suppress(OSError):
            os.chown(folder, uid=status.st_uid, gid=-1)
    with suppress(OSError):  # some mounts have no modes
        shutil.copystat(model, folder)
        os.utime(folder)


def let_owner_write(folder: Path) -> None:
    with suppress(OSError):
        folder.chmod(folder.stat().st_mode | stat.S_IRWXU)
