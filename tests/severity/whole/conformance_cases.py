import glmact as ga

FIRES = ga.datasets.load("danish_fire")[:400].assign(excess=1.0)

FROM_TABLES = {
    "Severity": (
        FIRES,
        "loss",
        lambda d, n: ga.Severity(f"Q({n!r}) ~ 1", d, law="loglogistic", deductible="excess").fit(),
    ),
}
RESULTS = {
    "Severity, spliced": lambda: ga.Severity("loss ~ 1", FIRES, threshold=5).fit(),
    "LawComparison": lambda: ga.Severity("loss ~ 1", FIRES).compare(["gamma", "lognormal"]),
}
