"""How to read a file, where the file itself does not say."""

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

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, (None, ".", ","))
        check_choice("dayfirst", self.dayfirst, (None, True, False))
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise GlmactError(f"delimiter must be one character, not {self.delimiter!r}.")
