import glmact as ga

MEN = ga.datasets.load("danish_mortality").query(
    "sex == 'male' and year > 2009 and 60 <= age <= 80"
)
POISSON = ga.families.Poisson()

FROM_TABLES = {
    "GLM with smooths": (
        MEN,
        "age",
        lambda d, n: ga.GLM(
            f"deaths ~ s(Q({n!r}), k=6) + s(year, kind='credibility')",
            d,
            POISSON,
            exposure="exposure",
        ).fit(),
    ),
}
RESULTS = {
    "HGLM with smooths": lambda: ga.HGLM(
        "deaths ~ s(age, k=6) + (1 | year)", MEN, POISSON, exposure="exposure"
    ).fit(),
    "Graduation with smooths": lambda: ga.Graduation(
        "deaths ~ s(age, k=6)", MEN[MEN["year"] == 2012], exposure="exposure"
    ).fit(),
    "Tariff": lambda: ga.Tariff(
        "claims ~ engine + age", ga.datasets.load("baxter_motor"), exposure="holders"
    ).fit(),
}
RESERVES = {
    "ReserveGLM with smooths": lambda: ga.ReserveGLM(
        "incremental ~ C(origin) + s(dev)", ga.datasets.load_triangle("taylor_ashe")
    ).fit(),
}
