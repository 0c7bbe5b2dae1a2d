"""Experience by one variable at a time, before any model."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from glmact.core.checks import check_count
from glmact.core.data import as_frame, plain
from glmact.core.errors import GlmactError, suggestion
from glmact.core.expression import Expression, caller_namespace, unboxed
from glmact.core.formula import Formula, parse_formula, term_name
from glmact.core.frame import ModelFrame
from glmact.core.results import Result
from glmact.core.types import Column, Data, FloatArray
from glmact.regression.contributions import bare_column
from glmact.regression.exposure_charts import describe_volume, level_chart
from glmact.regression.grouping import Groups, group_rows
from glmact.report import Chart, Finding, Section, Table, format_number

_IN_SUMMARY = 30
_FORMATS = {"rows": ",.0f", "share": ".1%", "relativity": ".3f"}


def _table(groups: Groups, actual: FloatArray, volume: FloatArray) -> pd.DataFrame:
    totals = groups.sum(actual)
    volumes = groups.sum(volume)
    rates = totals / volumes
    sizes = groups.sizes
    # A ratio estimator's variance, which assumes no distribution; one row alone shows none.
    squares = groups.sum((actual - rates[groups.codes] * volume) ** 2)
    is_shown = (sizes > 1) & (squares > 0)
    errors = np.sqrt(squares * sizes / np.where(is_shown, sizes - 1, np.nan)) / volumes
    overall = actual.sum() / volume.sum()
    columns = {
        "rows": sizes,
        "volume": volumes,
        "share": volumes / volumes.sum(),
        "actual": totals,
        "rate": rates,
        "se": errors,
        "relativity": rates / (overall or np.nan),
    }
    return pd.DataFrame(columns, groups.labels)


class OneWay(Result):
    """A table of experience for each variable; made by `one_way`. ``result["age"]`` is one.

    Attributes
    ----------
    table : DataFrame
        All of them, by variable and level: ``rows``, ``volume`` and its ``share``, the ``actual``
        total, its ``rate`` per unit of volume with standard error ``se``, and the ``relativity``
        of that rate to the whole portfolio's.
    """

    _estimates = ("table", "by_variable")

    def __init__(
        self,
        tables: Mapping[str, pd.DataFrame],
        response: str,
        sources: Mapping[str, str | None],
        notes: Sequence[str],
    ) -> None:
        self.by_variable = dict(tables)
        self.response = response
        self._sources = dict(sources)
        self._notes = list(notes)
        parts = {name: table.set_axis(table.index.astype(object)) for name, table in tables.items()}
        self.table = pd.concat(parts, names=["variable", "level"])
        self.params = self.table["rate"]

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self.by_variable:
            raise GlmactError(f"There is no table {name!r}. {suggestion(name, self.by_variable)}")
        return self.by_variable[name].copy()

    def _title(self) -> str:
        return "One-way analysis"

    def _facts(self) -> dict[str, str]:
        totals = next(iter(self.by_variable.values())).sum()
        rate = format_number(totals["actual"] / totals["volume"])
        return {
            "Rows": f"{totals['rows']:,.0f}, with a volume of {format_number(totals['volume'])}",
            "Response": f"{self.response}: {rate} a unit of volume",
        }

    def _conventions(self) -> dict[str, str]:
        parts = [name or role for role, name in self._sources.items()]
        return {
            "Volume": " times ".join(parts) or "the number of rows",
            "Relativity": "against the whole portfolio, with no allowance for other variables",
            "Errors": "from the scatter of the rows within each level, taken as independent",
        }

    def _findings(self) -> list[Finding]:
        return [Finding(note) for note in self._notes]

    def _shown(self, most: float) -> list[Table]:
        found = []
        for name, table in self.by_variable.items():
            note = ""
            if len(table) > most:
                note = f"These are the {most} largest of {len(table):,} levels."
                table = table.nlargest(int(most), "volume")
            found.append(Table(f"By {name}", table, _FORMATS, note))
        return found

    def _tables(self) -> list[Table]:
        return self._shown(_IN_SUMMARY)

    def _charts(self) -> dict[str, Chart]:
        found = {}
        for name, table in self.by_variable.items():
            reach = 1.96 * table["se"]
            floor = 0 if table["rate"].min() >= 0 else -np.inf
            found[name] = level_chart(
                f"{self.response} by {name}",
                table[["rate"]],
                table["volume"].rename(describe_volume(self._sources)),
                "Rate, with a 95% interval",
                bounds=((table["rate"] - reach).clip(lower=floor), table["rate"] + reach),
                reference=table["actual"].sum() / table["volume"].sum(),
            )
        return found

    def _sections(self) -> list[Section]:
        return [
            Section("Plots", [*self._charts().values()]),
            Section("Tables", self._shown(np.inf)),
        ]


def _crossed(parts: Sequence[Groups], name: str) -> Groups:
    """Return the combinations of several groupings that occur."""
    if len(parts) == 1:
        return Groups(parts[0].codes, parts[0].labels.rename(name))
    cells, codes = np.unique([part.codes for part in parts], axis=1, return_inverse=True)
    labels = [part.labels[at].astype(str) for part, at in zip(parts, cells, strict=True)]
    return Groups(codes.ravel(), pd.Index(map(", ".join, zip(*labels, strict=True)), name=name))


def one_way(
    formula: str,
    data: Data,
    *,
    exposure: Column | None = None,
    weights: Column | None = None,
    bands: int = 20,
) -> OneWay:
    """Tabulate and plot a response by each variable in turn, with its exposure.

    Parameters
    ----------
    formula : str
        Such as ``"claims ~ age + zone"``; ``age:zone`` gives a two-way table. A variable's missing
        values are a level of their own.
    data : DataFrame
    exposure : str or array, optional
        What the response is a total over: years for claim counts, or claim counts for their cost.
    weights : str or array, optional
        What the response is an average over, if it is a rate already.
    bands : int
        Numbers with more distinct values are cut into so many bands of equal volume, unless they
        are written ``C(x)``.

    Returns
    -------
    OneWay

    Examples
    --------
    >>> import glmact as ga
    >>> motor = ga.datasets.load("baxter_motor")
    >>> found = ga.one_way("claims ~ district + age", motor, exposure="holders")
    >>> found["district"]["rate"].round(3).tolist()
    [0.131, 0.134, 0.133, 0.163]
    """
    count = check_count("bands", bands)
    parsed = parse_formula(formula)
    terms = [term for term in parsed.terms if term]
    if not terms or parsed.random or parsed.offsets or len(parsed.responses) > 1:
        raise GlmactError(
            f"A one-way formula is one response and a list of variables, such as 'claims ~ age + "
            f"zone', and {formula!r} is not. Give any exposure as exposure=."
        )
    table = as_frame(data)
    # The variables stay out of the frame, which would drop the rows that lack one.
    totals = Formula(formula, parsed.responses, ((),), (), ())
    frame = ModelFrame(totals, table, weights=weights, exposure=exposure)
    volume = frame.weights * (1.0 if frame.exposure is None else frame.exposure)
    used = frame.source_rows()
    groupings = {}
    for code in dict.fromkeys(code for term in terms for code in term):
        expression = Expression(code, used, caller_namespace())
        expression.learn(used)
        value = expression.evaluate(used)
        if np.shape(unboxed(value)) != (len(used),):
            raise GlmactError(f"{code} must give one value for each row. Name the column itself.")
        values = plain(pd.Series(unboxed(value)))
        groupings[code] = group_rows(
            values, volume, count if unboxed(value) is value else len(used)
        )
    tables = {}
    for term in terms:
        name = term_name(tuple(bare_column(code) or code for code in term))
        groups = _crossed([groupings[code] for code in term], name)
        tables[name] = _table(groups, frame.weights * frame.response, volume)
    return OneWay(tables, parsed.responses[0], frame.sources, frame.notes)
