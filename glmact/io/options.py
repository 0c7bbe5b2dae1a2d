"""How to read a file, where the file itself does not say."""

from collections.abc import Sequence
from dataclasses import dataclass

from glmact.core.checks import check_choice
from glmact.core.errors import GlmactError


@dataclass(frozen=True)
class Dialect:
    """The reading options of `read_table`; None leaves one to be detected."""

    sheet: str | int | None = None
    range: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    title: str | None = None
    labels: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, (None, ".", ","))
        check_choice("dayfirst", self.dayfirst, (None, True, False))
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise GlmactError(f"delimiter must be one character, not {self.delimiter!r}.")
        for name in ("range", "title"):
            if not isinstance(getattr(self, name), str | None):
                raise GlmactError(f"{name} must be text, not {getattr(self, name)!r}.")

    @property
    def label_columns(self) -> list[str]:
        """The names of the columns to keep as text."""
        return [self.labels] if isinstance(self.labels, str) else list(self.labels or ())
