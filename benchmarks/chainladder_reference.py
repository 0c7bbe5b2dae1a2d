"""Store chainladder's figures for the tests: ``python -m benchmarks.chainladder_reference``."""

import json
import warnings

import chainladder as cl
import numpy as np
import pandas as pd

import glmact as ga
from benchmarks.harness import ROOT

# Not doray: chainladder drops the origins of a trapezoid that stop before the latest diagonal.
PUBLISHED = (
    "taylor_ashe",
    "raa",
    "merz_wuthrich",
    "kremer_nonlinear",
    "kremer_threshold",
    "payment_counts",
)
COMPANIES = (("comauto", 353), ("wkcomp", 86), ("ppauto", 1767), ("othliab", 1767))
TAILS = {
    "given": lambda: cl.TailConstant(1.05),
    "exponential": lambda: cl.TailCurve("exponential"),
    "inverse_power": lambda: cl.TailCurve("inverse_power"),
    "from_step_3": lambda: cl.TailCurve("inverse_power", (36, None), extrap_periods=20),
}


def convert(**sides: ga.Triangle) -> cl.Triangle:
    row, col = np.nonzero(~np.isnan(next(iter(sides.values())).cumulative_values))
    table = pd.DataFrame({name: side.cumulative_values[row, col] for name, side in sides.items()})
    table = table.assign(origin=(2001 + row).astype(str), valued=(2001 + row + col).astype(str))
    return cl.Triangle(table, "origin", "valued", list(sides), cumulative=True)


def flat(values: object) -> list[float]:
    return np.nan_to_num(np.asarray(getattr(values, "values", values), float)).ravel().tolist()


def developed(theirs: cl.Triangle, rule: str = "mack") -> cl.Triangle:
    return cl.Development(sigma_interpolation=rule).fit_transform(theirs)


def tails(theirs: cl.Triangle) -> dict[str, object]:
    found = {}
    for name, build in TAILS.items():
        extended = build().fit_transform(developed(theirs))
        mack = cl.MackChainladder().fit(extended)
        found[name] = {
            "factor": flat(extended.tail_)[0],
            "se": flat(extended.std_err_)[-1],
            "sigma": flat(extended.sigma_)[-1],
            "ultimate": flat(mack.ultimate_),
            "origin_se": flat(mack.mack_std_err_.values[..., -1]),
            "total_se": flat(mack.total_mack_std_err_)[0],
        }
    return found


def priors(theirs: cl.Triangle, exposure: np.ndarray) -> dict[str, object]:
    weight = theirs.latest_diagonal.copy()
    weight.values = exposure.reshape(weight.shape).astype(float)
    plain = developed(theirs)
    with_tail = TAILS["exponential"]().fit_transform(plain)
    cases = {
        "bf": (cl.BornhuetterFerguson(apriori=0.7), plain),
        "bf_tail": (cl.BornhuetterFerguson(apriori=0.7), with_tail),
        "bf_simple": (
            cl.BornhuetterFerguson(apriori=0.7),
            cl.Development(average="simple", n_periods=3).fit_transform(theirs),
        ),
        "benktander": (cl.Benktander(apriori=0.7, n_iters=2), plain),
        "benktander_5": (cl.Benktander(apriori=0.7, n_iters=5), plain),
        "cape_cod": (cl.CapeCod(), plain),
        "cape_cod_decay": (cl.CapeCod(decay=0.75), with_tail),
        "cape_cod_trend": (cl.CapeCod(trend=0.05, decay=0.75), plain),
    }
    return {
        name: flat(method.fit(data, sample_weight=weight).ultimate_)
        for name, (method, data) in cases.items()
    }


def munich(theirs: cl.Triangle) -> dict[str, object]:
    found = {}
    for rule in ("mack", "log-linear"):
        method = cl.MunichAdjustment(("paid", "incurred")).fit(developed(theirs, rule))
        paid, incurred = method.munich_full_triangle_[..., -1]
        found[rule.replace("-", "")] = {
            "lambdas": flat(method.lambda_coef_),
            "paid": flat(paid),
            "incurred": flat(incurred),
        }
    return found


def main() -> None:
    warnings.simplefilter("ignore")
    found: dict[str, dict[str, object]] = {"tails": {}, "priors": {}, "munich": {}}
    for name in PUBLISHED:
        triangle = ga.datasets.load_triangle(name)
        # These have no premium, so the exposure is made up: it grows by 4% an origin.
        exposure = 1.4 * triangle.latest.iloc[0] * 1.04 ** np.arange(triangle.shape[0])
        found["tails"][name] = tails(convert(paid=triangle))
        found["priors"][name] = {
            "exposure": flat(exposure),
            **priors(convert(paid=triangle), exposure),
        }
    for line, company in COMPANIES:
        paid, incurred = (
            ga.datasets.load_triangle("schedule_p", line=line, company=company, value=value)
            for value in ("paid", "incurred")
        )
        name = f"{line} {company}"
        found["tails"][name] = tails(convert(paid=paid))
        found["priors"][name] = priors(convert(paid=paid), paid.exposure.to_numpy())
        found["munich"][name] = munich(convert(paid=paid, incurred=incurred))
    found["munich"]["quarg_mack"] = munich(cl.load_sample("mcl")[["paid", "incurred"]])
    lines = [
        f'"{part}/{name}": {json.dumps(values)}'
        for part in found
        for name, values in found[part].items()
    ]
    target = ROOT / "tests" / "reference" / "chainladder.json"
    target.write_text("{\n" + ",\n".join([f'"version": "{cl.__version__}"', *lines]) + "\n}\n")


if __name__ == "__main__":
    main()
