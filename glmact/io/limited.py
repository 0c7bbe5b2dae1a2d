"""Small files of a known kind, which are refused long before the general limit."""

import gzip
import sys
import zlib
from contextlib import nullcontext
from io import BytesIO
from os import PathLike
from pathlib import Path
from typing import Any

from glmact.core.errors import GlmactError
from glmact.io.source import Source


def read_start(source: Source, size: int) -> bytes:
    """Return at most ``size`` bytes of a path, an open file or standard input, without gzip."""
    opened: Any = getattr(sys.stdin, "buffer", sys.stdin) if source == "-" else source
    is_path = isinstance(opened, str | PathLike)
    if not is_path and not hasattr(opened, "read"):
        raise GlmactError(f"A path or an open file is needed, not {type(source).__name__}.")
    try:
        with Path(opened).expanduser().open("rb") if is_path else nullcontext(opened) as stream:
            content = stream.read(size)
        data = content.encode("utf-8-sig") if isinstance(content, str) else bytes(content)
        if data[:2] != b"\x1f\x8b":
            return data
        with gzip.GzipFile(fileobj=BytesIO(data)) as unpacked:
            return unpacked.read(size)
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise GlmactError(f"{source} cannot be read: {reason}.") from None


def read_limited(source: Source, most: int, kind: str) -> bytes:
    """Return a file's content, refusing more than ``most`` bytes without reading further."""
    data = read_start(source, most + 1)
    if len(data) > most:
        raise GlmactError(
            f"{kind} may hold at most {most / 1e6:,.0f} MB, and this one is past that limit. Check "
            "that it is the right file."
        )
    return data
