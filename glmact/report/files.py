"""Writing a report so that a failure leaves nothing behind."""

import errno
import os
import secrets
import stat
from contextlib import suppress
from pathlib import Path

from glmact.core.errors import SHARED_SETTINGS, GlmactError
from glmact.report.document import Document
from glmact.report.guard import check_not_input, unguarded
from glmact.report.text import visible

_REMEDIES: dict[int | None, str] = {
    errno.ENOSPC: "Free some space",
    errno.EFBIG: "Free some space",
    errno.ENOENT: "Make its folder",
    errno.EROFS: "Make it writable",
}


def check_report_path(path: str | os.PathLike[str]) -> Path:
    """Refuse a path that cannot take a report, before any work is spent on it.

    Parameters
    ----------
    path : path

    Returns
    -------
    Path
    """
    target = Path(path).expanduser()
    if target.suffix.lower() not in (".html", ".htm", ".xlsx"):
        raise GlmactError(f"The report's name must end in .html or .xlsx, not {target.name!r}.")
    if not target.parent.is_dir():
        raise GlmactError(f"The report cannot be written: there is no folder {target.parent}.")
    check_not_input(target, "The report")
    return target


def write(document: Document, path: str | os.PathLike[str]) -> Path:
    """Write a document in the format that the path's ending names.

    Parameters
    ----------
    document : Document
    path : path
        Ending in .html or .xlsx.

    Returns
    -------
    Path
    """
    target = check_report_path(path)
    try:
        with SHARED_SETTINGS:
            content = _content(document, target.suffix.lower())
    except OSError as error:  # openpyxl builds each sheet in a temporary file
        raise GlmactError(
            f"The report cannot be made: {error.strerror or error}. Free some space in the folder "
            "for temporary files, or write it as .html."
        ) from None
    replace_file(target, content, "The report")
    return target


def _content(document: Document, suffix: str) -> bytes:
    if suffix == ".xlsx":
        from glmact.report.excel import workbook

        return workbook(document)
    from glmact.report.html import render

    return visible(render(document), keep_lines=True).encode()


def replace_file(target: Path, content: bytes, what: str = "The file") -> None:
    """Write a file whole or not at all, keeping the mode, owner and links of one that it replaces.

    Within a command, a file that the command reads is refused.

    Parameters
    ----------
    target : Path
    content : bytes
    what : str
        What is being written, to begin a message.
    """
    target = target.expanduser()
    check_not_input(target, what)
    try:
        if target.exists() and not target.is_file():
            target.write_bytes(content)  # a device or a pipe, which must stay what it is
        else:
            _replace(Path(os.path.realpath(target)), content)
    except OSError as error:
        remedy = _REMEDIES.get(error.errno, "Close the file if it is open")
        raise GlmactError(
            f"{what} cannot be written to {target}: {error.strerror}. {remedy}, or choose "
            "another name."
        ) from None


def _replace(target: Path, content: bytes) -> None:
    old = target.stat() if target.exists() else None
    if old is not None and not os.access(target, os.W_OK):
        raise OSError(errno.EROFS, "it is read-only")
    scratch = target.with_name(f".{secrets.token_hex(6)}.part")
    try:
        scratch.touch(0o666 if old is None else 0o600, exist_ok=False)
        scratch.write_bytes(content)
        if old is not None and old.st_nlink > 1:
            # A rename would leave the file's other names with the old content. The scratch file
            # has shown that the new content fits on the disk.
            scratch.unlink()
            with unguarded():
                _overwrite(target, content)
            return
        if old is not None:
            _copy_owner(old, scratch)
            scratch.chmod(stat.S_IMODE(old.st_mode))
        scratch.replace(target)
    finally:
        with suppress(OSError):
            scratch.unlink()


def _copy_owner(old: os.stat_result, path: Path) -> None:
    if hasattr(os, "chown"):
        with suppress(OSError):  # the group first, as only root may give a file away
            os.chown(path, -1, old.st_gid)
            os.chown(path, old.st_uid, -1)


def _overwrite(target: Path, content: bytes) -> None:
    """Write in place, and put the old content back if that fails."""
    before = target.read_bytes()

    def put(data: bytes) -> None:
        with target.open("r+b") as stream:
            stream.write(data)
            stream.truncate()

    try:
        put(content)
    except BaseException:
        put(before)
        raise
