import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from tests.relative.cohorts import follow, patients, population


@pytest.fixture(scope="module")
def net():
    return ms.net_survival(follow(patients()), population(), range(6), "fot", by="sex")


def test_each_group_has_its_curves_and_one_band(net):
    ax = ms.plot.survival(net, ["net", "expected"])
    expected = [net.loc[sex, name] for sex in "FM" for name in ("estimate", "expected")]
    assert_allclose([line.get_ydata() for line in ax.lines], expected)
    assert len(ax.collections) == 2
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    assert names == ["sex = F", "sex = M", "Net", "Expected"]
    assert ax.get_xlabel() == "fot"
    assert ax.get_ylim()[1] >= net.estimate.max()


def test_a_part_of_the_table_is_drawn_too(net):
    for table in (net.loc["F"], net.loc["F"].reset_index()):
        ax = ms.plot.survival(table, intervals=False)
        assert_allclose(ax.lines[0].get_xydata(), net.estimate["F"].reset_index())
        assert not ax.collections


def test_other_tables_and_single_times_are_refused(net):
    with pytest.raises(ms.MsmodelsError, match=r"result of ms\.net_survival"):
        ms.plot.survival(population())
    with pytest.raises(ms.MsmodelsError, match="at least two"):
        ms.plot.survival(net.query("time == 5"))
