from scipy import stats

from glmact import aggregate

PAST = {"loss": [3.0, 12.0, 7.0, 1.0, 25.0], "year": [2020, 2020, 2021, 2023, 2023]}


def treaty():
    covers = [aggregate.Layer(5, 10, reinstatements=[1]), aggregate.QuotaShare(0.3)]
    history = aggregate.ClaimHistory(PAST, loss="loss", year="year")
    model = aggregate.Treaty(history.count(), stats.gamma(2, scale=4), covers, history=history)
    return model.fit(draws=2000)


RESULTS = {"Treaty": treaty, "YearlyLoss": lambda: treaty().net}
