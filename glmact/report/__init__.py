"""Plots, text, HTML and Excel from a result's description of itself; no subject is known here."""

from glmact.report.document import Chart, Document, Finding, Section, Table
from glmact.report.figures import draw
from glmact.report.files import check_report_path, write
from glmact.report.text import Summary, format_number

__all__ = [
    "Chart",
    "Document",
    "Finding",
    "Section",
    "Summary",
    "Table",
    "check_report_path",
    "draw",
    "format_number",
    "write",
]
