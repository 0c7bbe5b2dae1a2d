"""Documents as HTML that needs no other file."""

from base64 import b64encode
from functools import cache
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from glmact._version import __version__
from glmact.core.progress import track
from glmact.report.contents import PagedDocument
from glmact.report.document import Chart, Document, Table
from glmact.report.figures import image
from glmact.report.text import column_formats, formatted


@cache
def _environment() -> Environment:
    return Environment(
        loader=PackageLoader("glmact.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _table(table: Table, most_rows: int) -> dict[str, Any]:
    text, note = formatted(table, most_rows)
    marked = np.zeros(text.shape, bool) if table.marked is None else np.asarray(table.marked)
    nested = text.index.nlevels > 1
    return {
        "kind": "table",
        "title": table.title,
        "note": note,
        "total": table.total and len(text) == len(table.frame),
        "has_head": any(str(name) for name in text.columns),
        "corner": ["" if name is None else name for name in text.index.names],
        "columns": [" ".join(map(str, c)) if isinstance(c, tuple) else c for c in text.columns],
        "numeric": [bool(spec) for spec in column_formats(table)],
        "rows": [
            (label if nested else (label,), list(zip(cells, marks, strict=True)))
            for label, cells, marks in zip(text.index, text.to_numpy(), marked, strict=False)
        ],
    }


def _item(item: Table | Chart | str, most_rows: int) -> dict[str, Any]:
    if isinstance(item, Table):
        return _table(item, most_rows)
    if isinstance(item, Chart):
        # As an image, a figure's text can never act as markup in the page.
        source = "data:image/svg+xml;base64," + b64encode(image(item, "svg")).decode()
        return {"kind": "chart", "source": source, **vars(item)}
    return {"kind": "text", "text": item}


def render(document: Document, template: str = "page.html", most_rows: int = 500) -> str:
    """Return the document as a whole page, or with ``body.html`` as a fragment."""
    sections = [
        (section.title, [_item(item, most_rows) for item in section.items])
        for section in track(document.sections, "Writing")
        if section.items
    ]
    page = _environment().get_template(template)
    is_paged = isinstance(document, PagedDocument)
    return page.render(document=document, sections=sections, paged=is_paged, version=__version__)
