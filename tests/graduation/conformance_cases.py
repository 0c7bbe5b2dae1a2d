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
FROM_TABLES["ExperienceStudy"] = (
    BLOCK,
    "year",
    lambda d, n: ga.ExperienceStudy(
        f"deaths ~ Q({n!r})", d, exposure="exposure", standard=dict.fromkeys(range(80, 90), 0.1)
    ).fit(),
)
RESULTS["Whittaker with cohorts"] = lambda: ga.Whittaker(
    "deaths ~ age + year", BLOCK, exposure="exposure", cohorts=True
).fit()
