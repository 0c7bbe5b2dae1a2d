import pandas as pd
import pytest

import glmact as ga


@pytest.fixture(scope="session")
def project():
    def fit(data, model=None, exclude_years=(), **options):
        estimator = ga.MortalityProjection(
            "deaths ~ age + year",
            data,
            exposure="exposure",
            model=model,
            exclude_years=exclude_years,
        )
        return estimator.fit(**options)

    return fit


@pytest.fixture(scope="session")
def women():
    return ga.datasets.load("danish_mortality").query("sex == 'female' and 50 <= age <= 89")


@pytest.fixture(scope="session")
def block():
    """A small part of the Danish data, for speed."""
    return ga.datasets.load("danish_mortality").query(
        "sex == 'male' and 70 <= age <= 89 and year > 1996"
    )


@pytest.fixture(scope="session")
def england(external):
    return pd.read_csv(external("ew_male_mortality.csv")).query("55 <= age <= 89")
