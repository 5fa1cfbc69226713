"""Damaged, foreign and doctored files get a clear error, and nothing in them runs."""

import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest

import msmodels as ms
from msmodels.storage import _archive
from msmodels.storage._archive import pack, unpack

GOOD = (Path(__file__).parent / "version_1" / "cox.msm").read_bytes()


@pytest.fixture
def refused(tmp_path):
    def refused(content, message):
        (tmp_path / "model.msm").write_bytes(content)
        with pytest.raises(ms.MsmodelsError, match=f"Cannot load .*model.msm.*({message})"):
            ms.load(tmp_path / "model.msm")

    return refused


def doctored(kind, change):
    """The good file with one record changed, and sealed again."""
    document, arrays = unpack(GOOD)
    change(next(record for record in document["records"] if record["kind"] == kind))
    return pack(document, arrays)


def zipped(text):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("model.json", text)
    return stream.getvalue()


def test_any_cut_or_changed_byte_is_noticed(refused):
    for place in [*range(2, len(GOOD), 23), len(GOOD) - 1]:
        refused(GOOD[:place], "cut short or altered")
        changed = GOOD[:place] + bytes([GOOD[place] ^ 1]) + GOOD[place + 1 :]
        refused(changed, "altered|damaged|too large")
    refused(GOOD + b"\n", "altered")


def test_other_files(refused, tmp_path):
    refused(b"", "not a model file")
    refused(pickle.dumps({"a": 1}), "a pickle is never opened")
    refused(zipped("[" * 100_000), "altered")
    np.savez(tmp_path / "arrays.npz", x=np.ones(3))
    refused((tmp_path / "arrays.npz").read_bytes(), "not a model file")
    with pytest.raises(ms.MsmodelsError, match="no such file"):
        ms.load(tmp_path)


def test_a_newer_file(refused):
    newer = json.dumps({"format": "msmodels model", "version": 3})
    refused(zipped(newer), "format version 3, which is newer.*Upgrade msmodels")
    refused(doctored("fit", lambda r: r.update(kind="os.system")), "unknown to this release")


def test_an_oversized_file(refused, monkeypatch):
    refused(zipped(b" " * (_archive.MAX_JSON_BYTES + 1)), "description is too large")
    monkeypatch.setattr(_archive, "MAX_BYTES", len(GOOD) - 1)
    refused(GOOD, "It is too large")


def test_a_hazard_that_doubles_with_each_record(refused):
    sums = [{"kind": "sum", "left": {"record": i}, "right": {"record": i}} for i in range(60)]
    records = [{"kind": "number", "value": 1}, *sums, {"kind": "model"}]
    refused(pack({"functions": [], "records": records}, []), "hazard is too large")


@pytest.mark.parametrize(
    "change",
    [
        {"params": {"array": 99}},
        {"design": {"record": 99}},
        {"cov": [1.0, 2.0]},
        {"__class__": "x"},
        {"key": {"function": "eval"}},
    ],
)
def test_records_that_make_no_sense(refused, change):
    refused(doctored("fit", lambda record: record.update(change)), "not a valid model")


def test_arrays_hold_only_numbers(refused):
    document, arrays = unpack(GOOD)
    refused(pack(document, [np.array(["text"]), *arrays[1:]]), "altered")


@pytest.mark.parametrize(
    "code",
    [
        "__import__('pathlib').Path('ran').touch()",
        "open(_k0, _c0)",
        "eval(_c0)",
        "np.save(_k0, _c0)",
        "np.load(_c0)",
        "np.lib.npyio.load(_c0)",
        "pd.read_pickle(_c0)",
        "pd.eval(_c0)",
        "_c0.to_csv(_k0)",
        "_c0.apply(_k0)",
        "np.log(_c0).tofile(_k0)",
        "_c0.__class__",
        "_c0.map(open)",
        "_c0.map(np.load)",
        "(_c0 + np).abs()",
        "_k0.replace(_c0)",
        "_c0()",
        "_c0[_k0](_c0)",
        "_f0(_c0)",
        "(lambda: _c0)()",
        "[_c0 for _c0 in _k0]",
        "(_k0 := _c0)",
        "f'{_c0}'",
        "np.log(*_c0)",
        "np.log(**_c0)",
        "np.log(_c0, _c0)",
        "np.log(_c0, out=_c0)",
        "_c0 + _k0 ** _k0 ** _k0",
        "_c0 << _k0",
        pytest.param("_c0" + " + _c0" * 1000, id="long"),
    ],
)
def test_code_outside_the_list_is_refused(refused, code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    change = {"code": code, "constants": {"_k0": "ran"}}
    refused(doctored("design", lambda r: r["factors"][0].update(change)), "may not hold")
    assert [path.name for path in tmp_path.iterdir()] == ["model.msm"]


def test_placeholders_cannot_stand_for_other_names(refused):
    change = {"code": "eval(_c0)", "functions": {"eval": "eval"}}
    refused(doctored("design", lambda r: r["factors"][0].update(change)), "the name 'eval'")
    change = {"code": "_t0(_c0)", "transforms": {"_t0": {"kind": "eval", "state": {}}}}
    refused(doctored("design", lambda r: r["factors"][0].update(change)), "unknown transform")
