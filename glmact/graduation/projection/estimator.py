"""The estimator that projects mortality."""

from collections.abc import Sequence

from glmact.core.checks import check_count
from glmact.core.errors import GlmactError
from glmact.core.estimator import Estimator
from glmact.core.types import Column, Data
from glmact.graduation.experience import Experience
from glmact.graduation.projection.dynamics import Options, Order
from glmact.graduation.projection.models import find_model, fit_model
from glmact.graduation.projection.results import MortalityProjectionResults
from glmact.graduation.projection.series import check_order
from glmact.graduation.projection.surface import build_surface
from glmact.regression.glm import scale_rule


class MortalityProjection(Estimator):
    """Fit mortality by age and calendar year, in order to forecast it.

    Deaths are Poisson, or more variable than that, with mean exposure times mu. With x the age, t
    the year and u the age less its mean, the named models maximise the likelihood of log mu =

    - ``"lee-carter"``: a(x) + b(x) k(t);
    - ``"renshaw-haberman"``: a(x) + b(x) k(t) + g(t - x);
    - ``"apc"``: a(x) + k(t) + g(t - x);
    - ``"cbd"``: k1(t) + u k2(t), to which ``"m6"`` adds g(t - x), and ``"m7"`` a quadratic too;
    - ``"plat"``: a(x) + k1(t) - u k2(t) + max(-u, 0) k3(t) + g(t - x).

    The default, ``"local-trend"``, lets the rate of improvement drift over time and vary smoothly
    with age and year of birth. It sets passing shocks apart, and so starts from the recent level
    and trend. In back-tests its ranges hold, where Lee-Carter's are too narrow.

    Parameters
    ----------
    formula : str
        ``"deaths ~ age + year"``, with the data's names for the three. Ages may be bands.
    data : DataFrame
        One population. Cells may be empty or absent, but no whole year.
    exposure : str or array
    model : str, optional
    exclude_years : list of int
        Years to leave out, such as ``[2020, 2021]``. The time series bridge them.
    exposure_type : {"central", "initial"}, optional
        Half the deaths are taken off initial exposure. By default the column's name tells.
    weights, variance_ratio, duplicates, age, age_basis
        As in `Graduation`.

    References
    ----------
    Lee and Carter (1992); Renshaw and Haberman (2006); Cairns, Blake and Dowd (2006); Cairns et
    al. (2009); Plat (2009).

    Examples
    --------
    >>> import glmact as ga
    >>> women = ga.datasets.load("danish_mortality").query("sex == 'female' and 50 <= age <= 89")
    >>> model = ga.MortalityProjection(
    ...     "deaths ~ age + year", women, exposure="exposure", model="lee-carter")
    >>> round(float(model.fit().forecast(20).rates.loc[(65, 2032), "mu"]), 5)
    0.00774
    """

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        exposure: Column,
        model: str | None = None,
        exclude_years: Sequence[int] = (),
        exposure_type: str | None = None,
        weights: Column | None = None,
        variance_ratio: Column | None = None,
        duplicates: Sequence[Column] | None = None,
        age: str | None = None,
        age_basis: str | None = None,
    ) -> None:
        self.formula = formula
        self.name = find_model(model)
        self.experience = cells = Experience(
            formula,
            data,
            exposure=exposure,
            exposure_type=exposure_type,
            weights=weights,
            variance_ratio=variance_ratio,
            duplicates=duplicates,
            age=age,
            age_basis=age_basis,
        )
        cells.make_central()
        columns = cells.plain_columns()
        labels = set(cells.plain_columns(factors=True)) - {cells.age}
        if not columns and len(labels) == 1:
            raise GlmactError(
                f"A projection needs calendar years as numbers, but {labels.pop()} holds text or "
                "categories. Give 'deaths ~ age + year', with years such as 2019."
            )
        if len(columns) != 2 or cells.age not in columns:
            raise GlmactError(
                "A projection takes 'deaths ~ age + year', with two plain numeric columns, unlike "
                f"{formula!r}. Choose the terms with model=, and fit each sex or country apart."
            )
        self.age = cells.age
        self.year = columns[1 - columns.index(cells.age)]
        self.surface = build_surface(cells, self.year, exclude_years)

    def fit(
        self,
        *,
        scale: str | float | None = None,
        period_order: Order | None = None,
        cohort_order: Order | None = None,
        maxiter: int = 200,
    ) -> MortalityProjectionResults:
        """Fit the model, and the time series of its indices.

        Parameters
        ----------
        scale : {"pearson", "deviance"} or float, optional
            The over-dispersion, which widens the parameters' errors. By default a named model
            takes Pearson's, or 1 if that is more; the local trend gives each cell its own noise.
        period_order : (p, d, q), optional
            A named model's ARIMA for each period index; by default a random walk with drift.
        cohort_order : (p, d, q), optional
            The same for the cohort effects: (1, 1, 0) by default, or (1, 0, 0) for M7 and Plat.
        maxiter : int

        Returns
        -------
        MortalityProjectionResults
        """
        options = Options(
            None if scale is None else scale_rule(scale, None),
            check_order("period_order", period_order),
            check_order("cohort_order", cohort_order),
            check_count("maxiter", maxiter),
        )
        return MortalityProjectionResults(
            self, fit_model(self.name, self.surface, options), options
        )
