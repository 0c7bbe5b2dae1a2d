"""HMD and XTbML files. All those here are simulated."""

import gzip
import io
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmact as ga
from glmact.io import hmd, xtbml

AGES = [*map(str, range(110)), "110+"]
BANDS = ["0", "1-4", *(f"{age}-{age + 4}" for age in range(5, 110, 5)), "110+"]


def hmd_text(kind, values, ages=AGES, country="Simuland"):
    lines = [f"{country}, {kind} (period 1x1), \tLast modified: 12 Jan 2026", ""]
    lines.append("  Year          Age             Female            Male           Total")
    for year, rows in enumerate(values, 2010):
        for age, (women, men) in zip(ages, rows, strict=True):
            lines.append(f"{year:6} {age:>11} {women:19.2f} {men:15.2f} {women + men:15.2f}")
    return "\n".join(lines) + "\n"


def pair(seed=0, ages=AGES):
    rng = np.random.default_rng(seed)
    deaths, exposure = rng.uniform(0, 1e5, (2, 2, len(ages), 2)).round(2)
    return (
        deaths,
        exposure,
        hmd_text("Deaths", deaths, ages),
        hmd_text("Exposure to risk", exposure, ages),
    )


def read_pair(first, second):
    return ga.read_hmd(io.StringIO(first), io.StringIO(second))


@pytest.mark.parametrize(("seed", "ages"), [(0, AGES), (1, BANDS)])
def test_hmd_round_trip(seed, ages):
    deaths, exposure, first, second = pair(seed, ages)
    packed = io.BytesIO(gzip.compress(first.replace("\n", "\r\n").encode("utf-16")))
    table = ga.read_hmd(packed, io.StringIO(second))
    assert_allclose(table["deaths"], deaths.transpose(2, 0, 1).ravel())
    assert_allclose(table["exposure"], exposure.transpose(2, 0, 1).ravel())
    assert table["age"][table["open_age"]].tolist() == [110] * 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d, e: (e, d), "wrong way round"),
        (lambda d, e: (d.replace("Deaths", "Death rates"), e), "holds death rates"),
        (lambda d, e: (d.replace("period", "cohort"), e), "by year of birth"),
        (lambda d, e: (d, e.replace("Simuland", "Otherland")), "exposures of Otherland"),
        (lambda d, e: (d, e[:-30]), "Line 225 of the file of exposures"),
        (lambda d, e: (d, e.replace("  2011 ", "  2012 ")), "Only one of the files"),
        (lambda d, e: (d.replace("  2010 ", "2010-2014 "), e), "several years"),
        (lambda d, e: ("age,deaths\n1,2", e), "no header"),
    ],
)
def test_hmd_mistakes(change, message):
    with pytest.raises(ga.GlmactError, match=message):
        read_pair(*change(*pair()[2:]))


def xml(*tables, content="Annuitant Mortality", name="Simulated, ANB"):
    def cells(values):
        if values.index.nlevels == 1:
            return (
                "<Axis>" + "".join(f'<Y t="{k}">{v!r}</Y>' for k, v in values.items()) + "</Axis>"
            )
        parts = values.groupby(level=0)
        return "".join(f'<Axis t="{k}">{cells(part.droplevel(0))}</Axis>' for k, part in parts)

    def table(values):
        axes = "".join(
            f"<AxisDef><AxisName>{n.title()}</AxisName></AxisDef>" for n in values.index.names
        )
        axes += f"<TableDescription>{values.name or ''}</TableDescription>"
        return f"<Table><MetaData>{axes}</MetaData><Values>{cells(values)}</Values></Table>"

    about = f"<TableName>{name}</TableName><ContentType>{content}</ContentType>"
    body = f"<ContentClassification>{about}</ContentClassification>{''.join(map(table, tables))}"
    return f'<?xml version="1.0" encoding="utf-8"?><XTbML>{body}</XTbML>'


def rates(rng, **axes):
    index = pd.MultiIndex.from_product(axes.values(), names=list(axes))
    return pd.Series(rng.uniform(0, 0.2, len(index)), index if len(axes) > 1 else index.levels[0])


@pytest.mark.filterwarnings("ignore::glmact.GlmactWarning")
@pytest.mark.parametrize("seed", range(3))
def test_xtbml_round_trip(seed):
    rng = np.random.default_rng(seed)
    select = rates(rng, age=range(60, 64), duration=[1, 2])
    ultimate = rates(rng, age=range(62, 70))
    read = ga.read_xtbml(io.StringIO(xml(select, ultimate)))
    pd.testing.assert_series_equal(read.tables[0], select, check_names=False)
    found = read.to_table().life_table(61, duration=0)["q"]
    assert_allclose(found[:-1], [*select[61], *ultimate.loc[63:68]])
    scale = rates(rng, age=range(60, 64), year=[2020, 2021])
    read = ga.read_xtbml(io.StringIO(xml(scale, content="Projection Scale")))
    assert_allclose(read.to_scale(), scale.unstack())
    with pytest.raises(ga.GlmactError, match=r"not mortality\. Use to_scale"):
        read.to_table()


@pytest.mark.filterwarnings("ignore::glmact.GlmactWarning")
@pytest.mark.parametrize("words", ["values of q[x-t]+t", "(AM92). Minimum Select Age: 17"])
def test_select_rates_that_are_listed_by_attained_age(words):
    rng = np.random.default_rng(0)
    select = rates(rng, age=range(60, 64), duration=[1, 2]).rename(words)
    ultimate = rates(rng, age=range(60, 70))
    table = ga.read_xtbml(io.StringIO(xml(select, ultimate))).to_table()
    found = table.life_table(61, duration=0)["q"][:3]
    assert_allclose(found, [select[61, 1], select[62, 2], ultimate[63]])
    table = ga.read_xtbml(io.StringIO(xml(select.xs(1, level=1), ultimate))).to_table()
    assert_allclose(table.life_table(61, duration=0)["q"][:2], [select[61, 1], ultimate[62]])


def test_xtbml_says_what_its_ages_mean_and_asks_which_table():
    q = rates(np.random.default_rng(0), age=range(60, 64))
    read = ga.read_xtbml(io.StringIO(xml(q, q, name="Simulated, ALB")))
    assert read.to_table(1).age_shift == 0.5
    with pytest.raises(ga.GlmactError, match="0 by age, 1 by age"):
        read.to_table()


def test_xtbml_entities_are_refused():
    with pytest.raises(ga.GlmactError, match="document type"):
        ga.read_xtbml(io.StringIO('<!DOCTYPE x [<!ENTITY a "aaaa">]><XTbML>&a;</XTbML>'))


@pytest.mark.parametrize("pack", [bytes, lambda data: gzip.compress(data, 1)])
def test_limits(pack):
    with pytest.raises(ga.GlmactError, match="at most 10 MB"):
        ga.read_xtbml(io.BytesIO(pack(b" " * (xtbml.MAX_BYTES + 1))))
    with pytest.raises(ga.GlmactError, match="at most 20 MB"):
        ga.read_hmd(io.BytesIO(pack(b" " * (hmd.MAX_BYTES + 1))), "unread")


@pytest.mark.filterwarnings("ignore::glmact.GlmactWarning")
def test_damaged_files_are_read_or_refused():
    rng = np.random.default_rng(0)
    *_, deaths, exposures = pair(ages=BANDS[:3])
    table = xml(rates(rng, age=range(60, 62), duration=[1, 2]), rates(rng, age=range(62, 65)))
    readers = [
        (deaths, lambda data: ga.read_hmd(data, io.StringIO(exposures))),
        (table, lambda data: ga.read_xtbml(data).to_table()),
    ]
    for text, read in readers:
        accepted = 0
        for _ in range(80):
            data = bytearray(text.encode())
            at = rng.integers(len(data))
            data[at : at + rng.integers(4)] = rng.choice(list(b'<>/"-+.e09 \n\xff'), 2).tolist()
            with suppress(ga.GlmactError):
                read(io.BytesIO(data))
                accepted += 1
        assert 0 < accepted < 80
