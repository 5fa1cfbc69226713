"""Stored records after other programs, or the disk, have been at them."""

import datetime as dt
import os
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import msmodels as ms
from tests.lexis.histories import from_table, random_lexis, random_table
from tests.lexis.test_version_1 import FOLDER as VERSION_1
from tests.lexis.test_version_2 import FOLDER as VERSION_2

pa = pytest.importorskip("pyarrow")
pq = pytest.importorskip("pyarrow.parquet")


@pytest.fixture
def file(tmp_path):
    return tmp_path / "a.parquet"


def rewritten(file, change):
    pq.write_table(change(pq.read_table(file, partitioning=None)), file)
    return file


def shuffled(table):
    return table.take(np.random.default_rng(1).permutation(len(table)))


def assert_same_persons(got, want):
    """The persons may come in another order, but each one's records may not."""
    assert (got.data.lex_id != got.data.lex_id.shift()).sum() == want.data.lex_id.nunique()
    a, b = (x.data.sort_values("lex_id", kind="stable", ignore_index=True) for x in (got, want))
    pd.testing.assert_frame_equal(a[b.columns], b)


@pytest.mark.parametrize("stacked", [False, True])
def test_rows_that_were_shuffled_are_put_back(file, stacked):
    lex = random_lexis(0).split(t=1)
    lex = lex.stack() if stacked else lex
    lex.to_parquet(file)
    assert pq.read_schema(file).names == list(lex.data.columns)
    assert_same_persons(ms.Lexis.from_parquet(rewritten(file, shuffled)), lex)


@pytest.mark.parametrize("sample", [VERSION_1 / "records.parquet", VERSION_2 / "gap_times.parquet"])
def test_reversed_rows_of_the_samples_are_put_back(file, sample):
    table = pq.read_table(sample)
    pq.write_table(table.take(np.arange(len(table))[::-1]), file)
    assert_same_persons(ms.Lexis.from_parquet(file), ms.Lexis.from_parquet(sample))


def test_a_folder_that_was_shuffled_and_partitioned_by_a_column_is_put_back(file, tmp_path):
    lex = random_lexis(1).assign(dose="lex_id % 2 + 0.5")
    lex.to_parquet(file)
    pq.write_to_dataset(shuffled(pq.read_table(file)), tmp_path / "by", partition_cols=["dose"])
    assert_same_persons(ms.Lexis.from_parquet(tmp_path / "by").collect(), lex)


def test_a_filtered_file_is_the_same_query(file):
    lex = random_lexis(2)
    lex.to_parquet(file)
    rewritten(file, lambda table: table.filter(pa.array(lex.data.Age > 55)))
    pd.testing.assert_frame_equal(ms.Lexis.from_parquet(file).data, lex.query("Age > 55").data)


def test_joined_files_do_not_merge_their_persons(file):
    random_lexis(2).to_parquet(file)
    with pytest.raises(ms.MsmodelsError, match="two records for one person and time"):
        ms.Lexis.from_parquet(rewritten(file, lambda table: pa.concat_tables([table, table])))


@pytest.mark.parametrize("name", ["lex_dur", "lex_event", "Age", "n_I", "lex_target"])
def test_a_dropped_column_is_named(file, name):
    random_lexis(0).stack().to_parquet(file)
    with pytest.raises(ms.MsmodelsError, match=f"lacks the column '{name}'"):
        ms.Lexis.from_parquet(rewritten(file, lambda table: table.drop_columns(name)))


def test_a_dropped_covariate_does_no_harm(file):
    lex = random_lexis(0).split(t=2).add_bands({"band": "t"})
    lex.to_parquet(file)
    got = ms.Lexis.from_parquet(rewritten(file, lambda table: table.drop_columns("band")))
    pd.testing.assert_frame_equal(got.data, lex.data.drop(columns="band"))


def test_a_state_renamed_by_another_program_is_refused(file):
    lex = random_lexis(0)
    lex.to_parquet(file)
    place, new = list(lex.data).index("lex_next"), pa.array(["X"] * len(lex))
    with pytest.raises(ms.MsmodelsError, match="lex_next holds 'X'"):
        ms.Lexis.from_parquet(rewritten(file, lambda t: t.set_column(place, "lex_next", new)))


def test_no_flipped_bit_in_the_pages_or_the_description_gives_other_records(file):
    lex = from_table(random_table(0, n=8)).split(t=[2])
    lex.to_parquet(file)
    content, refused = file.read_bytes(), 0
    pages = len(content) - 8 - pq.read_metadata(file).serialized_size
    rng = np.random.default_rng(0)
    for place in [*rng.integers(pages, size=150), *rng.integers(pages, len(content), 150)]:
        damaged = bytearray(content)
        damaged[place] ^= 1 << rng.integers(8)
        file.write_bytes(damaged)
        try:
            got = ms.Lexis.from_parquet(file)
        except ms.MsmodelsError:
            refused += 1
        else:
            pd.testing.assert_frame_equal(got.data, lex.data)
            assert got.breaks["t"].tolist() == [2]
    assert refused > 80


def test_an_edited_description_is_refused(file):
    def edited(table):
        about = table.schema.metadata
        text = about[b"msmodels"].replace(b"[2.0]", b"[3.0]")
        return table.replace_schema_metadata(about | {b"msmodels": text})

    random_lexis(0).split(t=[2]).to_parquet(file)
    with pytest.raises(ms.MsmodelsError, match="does not match its checksum"):
        ms.Lexis.from_parquet(rewritten(file, edited))


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize(
    "levels",
    [
        pd.IntervalIndex.from_breaks([40, 50, 60, 70]),
        pd.IntervalIndex.from_breaks([-np.inf, 0.1, 2, np.inf], closed="left"),
        pd.IntervalIndex.from_breaks(pd.date_range("2000", periods=4, freq="YS")),
        pd.date_range("2000", periods=3, tz="Europe/Oslo"),
        pd.period_range("2000-01", periods=3, freq="M"),
        pd.to_timedelta([3, 1, 2], "D"),
        [dt.date(2000, 1, day) for day in (3, 1, 2)],
        [Decimal("0.1"), Decimal("0.3"), Decimal("0.2")],
        ["mid", "low", "high"],
        [1, "1", "other"],
        np.float32([0.3, 0.1, 0.2]),
        np.int8([3, 1, 2]),
    ],
    ids=lambda levels: str(levels[0]),
)
def test_levels_survive_in_order_whether_used_or_not(file, levels, ordered):
    column = pd.Categorical.from_codes([2, -1, 0], levels, ordered)
    lex = from_table(random_table(0, n=3).assign(x=column))
    lex.to_parquet(file)
    pd.testing.assert_extension_array_equal(ms.Lexis.from_parquet(file).data.x.array, column)


def test_folder_names_give_columns_of_the_type_that_was_written(tmp_path):
    table = random_table(0, n=4).assign(dose=[0.5, 0.5, 2, 2], code=["7", "7", "8", "8"])
    table.to_parquet(tmp_path / "by", partition_cols=["dose", "code"])
    data = from_table(tmp_path / "by").collect().data
    assert (data.dose.tolist(), data.code.tolist()) == (table.dose.tolist(), table.code.tolist())


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_private_folder_stays_private_and_a_link_stays_a_link(file, tmp_path):
    (tmp_path / "lives").mkdir(0o700)
    model = ms.MultiStateModel({"Alive": {"Dead": 0.1}})
    lives = model.simulate("Alive", 5, n=3, rng=1, path=tmp_path / "lives").collect()
    assert (tmp_path / "lives").stat().st_mode & 0o777 == 0o700
    file.touch(0o600)
    (tmp_path / "link").symlink_to(file)
    lives.to_parquet(tmp_path / "link")
    assert (tmp_path / "link").is_symlink()
    assert (file.stat().st_mode & 0o777, len(ms.Lexis.from_parquet(file))) == (0o600, 3)
