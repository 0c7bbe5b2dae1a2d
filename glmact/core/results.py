"""What every result can do: summarise, plot and report itself."""

import inspect
import pickle
from abc import ABC, abstractmethod
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2
from statsmodels.iolib.smpickle import load_pickle

from glmact.core.checks import check_choice, check_probability
from glmact.core.storage import shell, without_rows
from glmact.report import Chart, Document, Finding, Section, Summary, Table, draw, write
from glmact.report.files import replace_file
from glmact.report.threads import in_turn

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_STATISTICS = (
    *("params", "bse", "tvalues", "pvalues", "cov_params_default", "conventions", "findings"),
    *("normalized_cov_params", "llf", "aic", "bic", "deviance", "pearson_chi2"),
)


class Result(ABC):
    """The base of all results.

    A subclass describes itself through the underscored methods; the summary, the plots and both
    report formats follow from them.
    """

    params: pd.Series
    #: What `remove_data` keeps besides the statistics: estimates, and what ``predict`` needs.
    _estimates: tuple[str, ...] = ()
    _for_prediction: tuple[str, ...] = ()
    #: The level of the intervals in the tables of coefficients.
    _alpha = 0.05

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in ("summary", "plot", "report"):
            if inspect.isfunction(vars(cls).get(name)):
                setattr(cls, name, in_turn(vars(cls)[name]))

    @abstractmethod
    def _title(self) -> str:
        """Name the method."""

    def _facts(self) -> dict[str, str]:
        """Return the headline figures, formatted."""
        return {}

    def _conventions(self) -> dict[str, str]:
        """Name each convention in force."""
        return {}

    def _findings(self) -> list[Finding]:
        """Say what a reviewer should know: rows left out, diagnostics that fail."""
        return []

    @abstractmethod
    def _tables(self) -> list[Table]:
        """Return the tables of the summary."""

    @abstractmethod
    def _charts(self) -> dict[str, Chart]:
        """Return the plots, by the name that `plot` takes."""

    def _default_charts(self) -> list[str]:
        """Name the plots that `plot` draws when given no name."""
        return list(self._charts())[:6]

    def _sections(self) -> list[Section]:
        """Return the body of the report."""
        return [Section("Estimates", self._tables()), Section("Plots", [*self._charts().values()])]

    @property
    def conventions(self) -> dict[str, str]:
        """The conventions in force, by name."""
        return self._conventions()

    @property
    def findings(self) -> list[Finding]:
        """Plain-language notes on the data and on diagnostics that fail."""
        return self._findings()

    def title(self) -> str:
        """Return the name of the method."""
        return self._title()

    def facts(self) -> dict[str, str]:
        """Return the headline figures, as the summary words them."""
        return self._facts()

    def tables(self) -> list[Table]:
        """Return the tables of the summary, for a report of your own."""
        return self._tables()

    def charts(self) -> dict[str, Chart]:
        """Return the plots, not yet drawn, by the name that `plot` takes."""
        return self._charts()

    @in_turn
    def document(self, sections: list[Section] | None = None) -> Document:
        """Return all that a report says, with other ``sections`` as its body if they are given.

        Parameters
        ----------
        sections : list of Section, optional

        Returns
        -------
        Document
        """
        body = self._sections() if sections is None else sections
        return Document(self._title(), self._facts(), self._conventions(), self._findings(), body)

    @in_turn
    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the estimates, conventions and findings, for printing or for a notebook.

        Parameters
        ----------
        alpha : float
            The coefficients' intervals have level ``1 - alpha``.

        Returns
        -------
        Summary
        """
        if alpha == self._alpha and "_saved_summary" in vars(self):
            return Summary(vars(self)["_saved_summary"])
        shown = object.__new__(type(self))
        vars(shown).update(vars(self), _alpha=float(check_probability("alpha", alpha)))
        described = self if alpha == self._alpha else shown
        return Summary(described.document([Section("", described._tables())]))

    @in_turn
    def summary2(self, alpha: float = 0.05) -> summary2.Summary:
        """Return the summary as statsmodels' ``summary2`` object.

        Parameters
        ----------
        alpha : float
            As in `summary`.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
        """
        document = self.summary(alpha=alpha).document
        found = summary2.Summary()
        found.add_title(document.title)
        if document.facts:
            found.add_dict(dict(document.facts), ncols=1)
        for table in document.tables:
            found.add_df(table.frame.set_axis(table.frame.index.to_flat_index()))
        for finding in document.findings:
            found.add_text(finding.text)
        return found

    def _without_rows(self, state: dict[str, Any]) -> dict[str, Any]:
        """Return the estimates and the description, worked out while the rows are still here."""
        scalars = (bool, int, float, str, np.number, type(None))
        kept = {name: value for name, value in state.items() if isinstance(value, scalars)}
        kept |= {name: state[name] for name in self._for_prediction if name in state}
        if "model" in state and "model" not in kept:
            kept["model"] = shell(state["model"], ("_shown", "_fitted_names", "formula"))
        names = (*_STATISTICS, *self._estimates)
        saved = {name: getattr(self, name) for name in names if hasattr(self, name)}
        return kept | {"_saved": saved, "_saved_summary": self.summary().document}

    def remove_data(self) -> None:
        """Drop every row of the data, keeping the estimates, their tests and the summary.

        Regressions, credibility models and graduations still predict new rows. Whatever needs the
        rows raises `UndefinedError`.
        """
        stripped = without_rows(self, {})
        self.__dict__ = vars(stripped)
        self.__class__ = type(stripped)

    def save(self, fname: str | PathLike[str] | BinaryIO, remove_data: bool = False) -> None:
        """Pickle the result, for this version of glmact to `load`.

        Columns that the model does not use are never saved.

        Parameters
        ----------
        fname : path or binary file
        remove_data : bool
            Save no rows at all, as after `remove_data`. This result itself keeps them.
        """
        content = pickle.dumps(without_rows(self, {}) if remove_data else self)
        if isinstance(fname, str | PathLike):
            replace_file(Path(fname), content)
        else:
            fname.write(content)

    @classmethod
    def load(cls, fname: str | PathLike[str] | BinaryIO) -> Any:
        """Read a result that `save` wrote. A pickle can run code, so load only those you trust.

        Parameters
        ----------
        fname : path or binary file

        Returns
        -------
        Result
        """
        return load_pickle(fname)

    @in_turn
    def plot(self, kind: str | None = None, *, ax: Any = None) -> "Figure":
        """Draw the main plots, or the one named ``kind``, and return the matplotlib figure.


        Parameters
        ----------
        kind : str, optional
            One of `plot_kinds`.
        ax : Axes, optional
            Where to draw a single plot.

        Returns
        -------
        Figure
        """
        charts = self._charts()
        if kind is not None:
            check_choice("kind", kind, charts)
        names = self._default_charts() if kind is None else [kind]
        return draw([charts[name] for name in (names if ax is None else names[:1])], ax)

    @property
    def plot_kinds(self) -> list[str]:
        """The names that `plot` takes."""
        return list(self._charts())

    @in_turn
    def report(self, path: str | PathLike[str]) -> Path:
        """Write a self-contained ``.html`` report or an ``.xlsx`` workbook.

        Parameters
        ----------
        path : str or Path
            Its suffix chooses the format. A file of that name is replaced once the new one is
            whole.

        Returns
        -------
        Path
            The file written.
        """
        return write(self.document(self._sections()), path)

    def __repr__(self) -> str:
        saved = vars(self).get("_saved_summary")
        return f"<{type(self).__name__}: {saved.title if saved else self._title()}; see .summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()
