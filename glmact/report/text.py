"""Numbers and documents as text."""

import re
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from glmact.report.document import Document, Table
from glmact.report.threads import in_turn

_WIDTH = 96
_SUMMARY_ROWS = 130
_WORDS = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "<": "less", ">": "greater"}
_LATEX = str.maketrans(
    {mark: f"\\{mark}" for mark in "&%$#_{}"}
    | {mark: f"\\text{word}{{}}" for mark, word in (_WORDS | {"|": "bar"}).items()}
)
#: Control characters, and others that XML forbids, apart from the line feed.
_UNPRINTABLE = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def visible(text: object, *, keep_lines: bool = False) -> str:
    """Return text with each control character spelled out, so that distinct labels stay distinct.

    Parameters
    ----------
    text : str
    keep_lines : bool
        Leave line breaks as they are.

    Returns
    -------
    str
    """
    shown = _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(text))
    return shown if keep_lines else shown.replace("\n", "\\n")


def number_format(values: Any) -> str:
    """Choose one format that shows about five significant digits of the larger values."""
    sizes = np.abs(np.asarray(values, dtype=float)).ravel()
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if not sizes.size or (np.all(sizes == np.round(sizes)) and sizes.max() < 1e15):
        return ",.0f"
    digits = int(np.floor(np.log10(sizes.max()))) + 1
    return f",.{max(0, 5 - digits)}f" if -4 < digits < 16 else ".4g"


def format_number(value: float | np.floating[Any]) -> str:
    """Format one figure for a sentence or a headline."""
    return format(value, number_format(value))


def column_formats(table: Table) -> list[str]:
    """Return the format of each column; that of a column without numbers is empty."""
    formats = []
    for name, values in table.frame.items():
        given = table.formats if isinstance(table.formats, str) else table.formats.get(name)
        if values.dtype.kind not in "iuf":
            formats.append("")
        elif given or values.dtype.kind != "f":
            formats.append(given or ".0f")
        else:
            formats.append(_readable(values.to_numpy(dtype=float, na_value=np.nan)))
    return formats


def _readable(values: Any) -> str:
    """A shared number of decimals, unless it would hide the digits of the smaller values."""
    spec = number_format(values)
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    sizes = sizes[sizes > 1e-12 * sizes.max(initial=0)]
    if spec.endswith("g") or not sizes.size or np.all(sizes == np.round(sizes)):
        return spec
    needed = 1 - int(np.floor(np.log10(sizes.min())))
    return f",.{max(int(spec[2:-1]), needed)}f" if needed <= 6 else ".5g"


def _cell(value: Any, spec: str) -> str:
    if np.ndim(value) == 0 and pd.isna(value):
        return ""
    if not spec:
        return format_number(value) if isinstance(value, float) else visible(value)
    text = format(value, spec)
    return text.lstrip("-") if not text.strip("-0.,%") else text


def _visible_labels(labels: pd.Index) -> pd.Index:
    if not any(_UNPRINTABLE.search(str(part)) for part in labels.to_frame().to_numpy().ravel()):
        return labels
    return labels.map(
        lambda label: tuple(map(visible, label)) if labels.nlevels > 1 else visible(label)
    )


def formatted(table: Table, most: int) -> tuple[pd.DataFrame, str]:
    """Return at most ``most`` rows of a table as text, and its note."""
    frame = table.frame.iloc[:most]
    columns = {
        at: [_cell(value, spec) for value in frame.iloc[:, at]]
        for at, spec in enumerate(column_formats(table))
    }
    text = pd.DataFrame(columns, index=frame.index, dtype=object).set_axis(frame.columns, axis=1)
    text = text.set_axis(_visible_labels(text.index)).set_axis(
        _visible_labels(text.columns), axis=1
    )
    cut = f"The first {most:,} of {len(table.frame):,} rows are shown; an .xlsx report holds all."
    return text, f"{table.note} {cut if len(table.frame) > most else ''}".strip()


def _wrapped(text: str, first: str = "") -> str:
    text = visible(text, keep_lines=True)
    return textwrap.fill(text, _WIDTH, initial_indent=first, subsequent_indent=" " * len(first))


def _pairs(pairs: Any) -> str:
    width = max(map(len, pairs)) + 3
    return "\n".join(_wrapped(text, f"{name}:".ljust(width)) for name, text in pairs.items())


def _escaped(text: object) -> str:
    return visible(text, keep_lines=True).translate(_LATEX)


def _with_labels(frame: pd.DataFrame) -> list[Any]:
    """Return a table's header and rows, each led by its label."""
    labels = [" ".join(map(str, key)) for key in frame.index.to_frame().to_numpy()]
    rows = [[label, *row] for label, row in zip(labels, frame.to_numpy(), strict=True)]
    return [["", *frame.columns], *rows]


def _tabular(rows: list[Any], column: str = "l") -> str:
    if not rows:
        return ""
    lines = ["{}" + " & ".join(map(_escaped, row)) + r" \\" for row in rows]
    opening = f"\\begin{{tabular}}{{l{column * (len(rows[0]) - 1)}}}"
    return "\n".join([opening, r"\hline", *lines, r"\hline", r"\end{tabular}"])


class Summary:
    """A result's estimates, conventions and findings; print it, or show it in a notebook."""

    def __init__(self, document: Document) -> None:
        self.document = document

    @property
    def tables(self) -> list[pd.DataFrame]:
        """The summary's tables, as numbers."""
        return [table.frame for table in self.document.tables]

    @in_turn
    def as_text(self) -> str:
        """Return the summary as plain text."""
        document = self.document
        parts = [f"{document.title}\n{'=' * min(len(document.title), _WIDTH)}"]
        if document.facts:
            parts[0] += "\n" + _pairs(document.facts)
        for table in document.tables:
            text, note = formatted(table, _SUMMARY_ROWS)
            body = text.to_string() if len(text) else "(none)"
            parts.append("\n".join(filter(None, [table.title, body, _wrapped(note)])))
        if document.conventions:
            parts.append("Conventions\n" + _pairs(document.conventions))
        if document.findings:
            lines = [_wrapped(f.text, "! " if f.warning else "- ") for f in document.findings]
            parts.append("\n".join(["Findings", *lines]))
        return visible("\n\n".join(parts), keep_lines=True)

    @in_turn
    def as_html(self) -> str:
        """Return the summary as an HTML fragment."""
        from glmact.report.html import render

        return render(self.document, "body.html", _SUMMARY_ROWS)

    @in_turn
    def as_latex(self) -> str:
        """Return the summary as LaTeX, with a ``tabular`` for each table."""
        document = self.document
        parts = [f"\\textbf{{{_escaped(document.title)}}}", _tabular(list(document.facts.items()))]
        for table in document.tables:
            text, note = formatted(table, _SUMMARY_ROWS)
            parts += [_escaped(table.title), _tabular(_with_labels(text), "r"), _escaped(note)]
        parts.append(_tabular(list(document.conventions.items()), "p{0.7\\linewidth}"))
        parts += [_escaped(finding.text) for finding in document.findings]
        return "\n\n".join(filter(None, parts))

    @in_turn
    def as_csv(self) -> str:
        """Return the summary's tables as CSV, each under its title."""
        return "\n".join(f"{table.title}\n{table.frame.to_csv()}" for table in self.document.tables)

    __str__ = __repr__ = as_text
    _repr_html_ = as_html
