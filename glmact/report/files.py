"""Writing a report so that a failure leaves nothing behind."""

import os
import secrets
from pathlib import Path

from glmact.core.errors import GlmactError
from glmact.report.document import Document


def check_report_path(path: str | os.PathLike[str]) -> Path:
    """Refuse a path that cannot take a report, before any work is spent on it."""
    target = Path(path).expanduser()
    if target.suffix.lower() not in (".html", ".htm", ".xlsx"):
        raise GlmactError(f"The report's name must end in .html or .xlsx, not {target.name!r}.")
    if not target.parent.is_dir():
        raise GlmactError(f"The report cannot be written: there is no folder {target.parent}.")
    return target


def write(document: Document, path: str | os.PathLike[str]) -> Path:
    """Write ``document`` in the format that the path's ending names."""
    target = check_report_path(path)
    if target.suffix.lower() == ".xlsx":
        from glmact.report.excel import workbook

        content = workbook(document)
    else:
        from glmact.report.html import render

        content = render(document).encode()
    replace_file(target, content, "The report")
    return target


def replace_file(target: Path, content: bytes, what: str = "The file") -> None:
    """Write a file whole or not at all."""
    scratch = target.with_name(f".{secrets.token_hex(6)}.part")
    try:
        scratch.write_bytes(content)
        scratch.replace(target)
    except OSError as error:
        raise GlmactError(
            f"{what} cannot be written to {target}: {error.strerror}. Close the file if it is "
            "open, or choose another name."
        ) from None
    finally:
        scratch.unlink(missing_ok=True)
