import glmact as ga

_TABLE = ga.datasets.load("schedule_p").query(
    "company == 353 and line in ('comauto', 'ppauto') and origin >= 1993 and origin + dev <= 1998"
)
_PAID, _INCURRED = (
    ga.Portfolio.from_long(_TABLE, "line", value=value, cumulative=True, exposure="premium")
    for value in ("paid", "incurred")
)

RESULTS = {
    "DynamicReserve, joint": lambda: ga.DynamicReserve(
        _PAID["ppauto"], incurred=_INCURRED["ppauto"], tail="case"
    ).fit(),
    "DynamicPortfolio": lambda: ga.DynamicPortfolio(_PAID).fit(),
}
