import glmact as ga

BLOCK = ga.datasets.load("danish_mortality").query(
    "sex == 'male' and 80 <= age <= 89 and year > 2002"
)


def project(data, year="year", model=None):
    formula = f"deaths ~ age + Q({year!r})"
    return ga.MortalityProjection(formula, data, exposure="exposure", model=model).fit()


FROM_TABLES = {
    "MortalityProjection": (BLOCK, "year", project),
    "MortalityProjection by name": (BLOCK, "year", lambda d, n: project(d, n, "lee-carter")),
}
RESULTS = {
    "MortalityForecast": lambda: project(BLOCK).forecast(5),
    "MortalityBacktest": lambda: project(BLOCK, model="cbd").backtest(["cbd"], draws=50),
}
