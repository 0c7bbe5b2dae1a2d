"""The tables, plots and sections of a review of many segments."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from glmact.core.errors import counted, listing
from glmact.report import Chart, Section, Table, format_number
from glmact.report.charts import amount_axis
from glmact.report.text import number_format
from glmact.reserving import clock, report
from glmact.reserving.review import review_report
from glmact.reserving.review.cash_flows import describe_rates

if TYPE_CHECKING:
    from glmact.reserving.portfolio.book_results import BookReviewResults

_MOST_BARS = 15


def error_in_words(errors: pd.Series, total: float) -> str:
    """Give the error of the total, or without a correlation its bounds."""
    if lacking := int(errors.isna().sum()):
        return f"not available for {counted(lacking, 'segment')}"
    if not np.isnan(total):
        return format_number(total)
    return (
        f"{format_number(np.sqrt(errors @ errors))} if the segments are independent, and "
        f"{format_number(errors.sum())} if fully dependent"
    )


def conventions(book: "BookReviewResults") -> dict[str, str]:
    """Name the rules that hold for the whole book; each segment's section has its own."""
    model = book.model
    terms = model.totals
    earned = [name for name, review in book.segments.items() if review.is_earned]
    found = {"Reserve": "the booked ultimate less the latest paid amount"}
    if earned:
        where = "every segment" if len(earned) == len(book.total) else listing(earned)
        found["Earned"] = f"claims that have yet to occur are left out, in {where}"
    found["Errors"] = review_report.ERROR_RULE
    if model.correlation is not None:
        given = "the matrix given" if np.ndim(model.correlation) else f"{model.correlation:g}"
        found["Correlation"] = f"{given}, between segments"
    for name, rates in terms.rates.items():
        words = describe_rates(clock.rates_by_term(name, rates))
        found[name.capitalize()] = f"{words}; payments fall in the middle of their period"
    if terms.level is not None:
        found["Risk adjustment"] = (
            f"the {100 * terms.level:g}% quantile of the present value, less its best estimate; "
            f"{terms.draws:,} draws with seed {terms.seed}, joined by a normal copula"
        )
    if terms.one_year:
        found["One-year error"] = (
            "by formula where every weighted method has one, else by re-reserving with seed "
            f"{terms.seed}; weights are held, and an override moves with the methods"
        )
    if "risk_margin" in book.views:
        margin = book.views["risk_margin"].conventions
        found |= {name: margin[name] for name in ("Run-off", "Capital", "Cost of capital")}
    return found


def amount_format(book: "BookReviewResults") -> str:
    """Return the format that suits the segments' totals."""
    return number_format(1.0001 * book.total["ultimate"].abs().max())


def tables(book: "BookReviewResults") -> list[Table]:
    """Return the tables of the summary."""
    amounts = amount_format(book)
    booked = report.stack(book.total[review_report.BOOKED], book.overall).dropna(axis=1, how="all")
    formats = dict.fromkeys(booked, amounts) | {"loss_ratio": ".1%"}
    found = [Table("Reserves by segment", booked, formats, review_report.BOOKED_NOTE, total=True)]
    overrides = {name: one.overrides for name, one in book.segments.items() if one.model.overrides}
    if overrides:
        table = pd.concat(overrides, names=["segment"])
        found.append(review_report.override_table(table, amounts))
    if book.model.previous is not None:
        found += book.movement().tables()
    views = book.views
    if "cash_flows" in views:
        note = ""
        if "risk_adjustment" in views["cash_flows"]:
            note = "The total's risk adjustment allows for diversification between the segments."
        found.append(Table("Present values", views["cash_flows"], amounts, note, total=True))
    if "one_year" in views:
        found.append(Table("One-year errors", views["one_year"], amounts, total=True))
    return found + (views["risk_margin"].tables() if "risk_margin" in views else [])


def charts(book: "BookReviewResults") -> dict[str, Chart]:
    """Return the plot of the largest reserves."""
    title = "Reserves by segment" if len(book.total) <= _MOST_BARS else "Largest reserves"
    return {"segments": Chart(f"{title}, with one error", partial(_paint_segments, book))}


def _paint_segments(book: "BookReviewResults", ax: Any) -> None:
    table = book.total.nlargest(_MOST_BARS, "reserve")[::-1]
    at = np.arange(len(table))
    errors = table["se"].fillna(0)
    ax.barh(at, table["reserve"], xerr=errors, color="C5", error_kw={"linewidth": 1})
    ax.set_yticks(at, list(table.index))
    amount_axis(ax.xaxis)
    ax.set(xlabel="Reserve")


def _pairs(title: str, pairs: dict[str, str]) -> Table:
    return Table(title, pd.DataFrame({"": pairs}, dtype=object))


def segment_section(book: "BookReviewResults", name: str) -> Section:
    """Return a segment's figures, selection, movement, findings and conventions."""
    review = book[name]
    drawn = review_report.charts(review)
    own = [review_report.booked_table(review), *review_report.selection_tables(review)]
    if book.model.previous is not None:
        own += book.movement().segment(name).tables()
    own += review_report.factor_tables(review)
    texts = book.segment_findings["finding"]
    found = {str(at): text for at, text in enumerate(texts[texts.index == name], 1)}
    own += [_pairs("Findings", found)] if found else []
    own.append(_pairs("Conventions", review.conventions))
    first, *rest = own
    return Section(name, [f"{review.triangle.describe()}.", first, *drawn.values(), *rest])


def summary_section(book: "BookReviewResults") -> Section:
    """Return the tables and plots of the whole book."""
    first, *rest = tables(book)
    return Section("Summary", [first, *book.charts().values(), *rest])


def sections(book: "BookReviewResults") -> list[Section]:
    """Return the summary, and then a section for each segment."""
    return [summary_section(book), *(segment_section(book, name) for name in book.segments)]
