"""Downloads go to a server on loopback, which holds a synthetic package."""

import functools
import http.server
import io
import shutil
import subprocess
import tarfile
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import msmodels as ms
from msmodels.datasets import _load
from msmodels.datasets._catalogue import CATALOGUE, VERSIONS, Dataset, fingerprint

RDA = Path(__file__).parents[1] / "inputs" / "files" / "samples" / "several.RData"
COHORT = pd.DataFrame(
    {
        "id": ["007", "7", "012"],
        "state": ["Dead", np.nan, "NA"],
        "born": np.array(["1931-12-25", "1988-05-04", "NaT"], "M8[us]"),
        "exit": [1998.25, np.nan, 2003.5],
    }
)
CSV = """id,state,born,exit
007,"Dead",1931-12-25,1998.2500000001
7,NA,1988-05-04,NA
012,"NA",NA,2003.5"""
OLD = "Archive/toy/toy_1.0.tar.gz"
RSCRIPT = shutil.which("Rscript")


class Quiet(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *args):
        self.server.requests.append(self.path)


@pytest.fixture(autouse=True)
def cran(tmp_path, monkeypatch):
    """An empty mirror, in place of the default one, on a machine with no data and no R."""
    server = http.server.HTTPServer(("127.0.0.1", 0), functools.partial(Quiet, directory=tmp_path))
    server.requests = []
    thread = threading.Thread(target=server.serve_forever, args=(0.01,))
    thread.start()
    monkeypatch.setattr(_load, "_MIRROR", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setattr(shutil, "which", lambda name: None)
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setenv("MSMODELS_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("MSMODELS_DATA", raising=False)
    monkeypatch.delenv("MSMODELS_CRAN", raising=False)
    columns = "id:text state:text born:date exit"
    toy = Dataset("cohort", "toy", 3, columns, fingerprint(COHORT), topic="several")
    monkeypatch.setitem(CATALOGUE, "cohort", toy)
    monkeypatch.setitem(VERSIONS, "toy", "1.0")
    yield server
    server.shutdown()
    server.server_close()
    thread.join()


@pytest.fixture
def publish(tmp_path):
    pytest.importorskip("rdata")

    def publish(name, content):
        path = tmp_path / "src" / "contrib" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)

    return publish


def archive(file=RDA, name="toy/data/several.rda"):
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode="w:gz") as tar:
        tar.add(file, name)
    return stream.getvalue()


def test_the_folder_comes_first_and_is_checked(tmp_path, monkeypatch, cran):
    monkeypatch.setenv("MSMODELS_DATA", str(tmp_path))
    (tmp_path / "cohort.csv").write_text(CSV)
    assert_frame_equal(ms.datasets.load("cohort", download=True), COHORT)
    for content, message in [
        (CSV.replace("2003.5", "2003.50001"), "its values differ"),
        (CSV.replace("Dead", "Died"), "its values differ"),
        (CSV.replace("05-04", "05-05"), "its values differ"),
        (CSV.rpartition("\n")[0], "2 rows, not 3"),
        (CSV.replace("exit", "end"), "lacks the columns 'exit'"),
    ]:
        (tmp_path / "cohort.csv").write_text(content)
        with pytest.raises(ms.MsmodelsError, match=f"not hold the known cohort data.*{message}"):
            ms.datasets.load("cohort", download=True)
    assert not cran.requests


def test_nothing_is_fetched_unless_asked(cran):
    with pytest.raises(ms.MsmodelsError, match=r"MSMODELS_DATA.*R package Epi.*download=True"):
        ms.datasets.load("DMlate")
    with pytest.raises(ms.MsmodelsError, match="Did you mean 'DMlate'"):
        ms.datasets.load("dmlate", download=True)
    assert not cran.requests


def test_a_download_is_kept_and_a_damaged_copy_replaced(publish, cran, tmp_path):
    publish(OLD, archive())
    assert_frame_equal(ms.datasets.load("cohort", download=True), COHORT)
    assert_frame_equal(ms.datasets.load("cohort"), COHORT)
    assert cran.requests == [f"/src/contrib/{OLD}"]
    (tmp_path / "cache" / "toy.tar.gz").write_bytes(b"broken")
    with pytest.raises(ms.MsmodelsError, match=r"download=True.*toy.tar.gz is damaged"):
        ms.datasets.load("cohort")
    assert_frame_equal(ms.datasets.load("cohort", download=True), COHORT)


def test_the_current_version_serves_when_the_known_one_is_gone(publish):
    publish("PACKAGES", b"Package: toys\nVersion: 9\n\nPackage: toy\nVersion: 1.2-3\n")
    publish("toy_1.2-3.tar.gz", archive())
    assert_frame_equal(ms.datasets.load("cohort", download=True), COHORT)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "has no source archive"),
        (b"<html>Please sign in</html>", "is damaged"),
        (archive()[:200], "is damaged"),
        (archive(name="toy/inst/several.rda"), "lacks cohort"),
        (bytes(5001), "larger than 5,000 bytes"),
    ],
    ids=["absent", "web page", "cut short", "no data", "oversized"],
)
def test_a_bad_download_is_refused_and_not_kept(publish, tmp_path, monkeypatch, content, message):
    monkeypatch.setattr(_load, "_MAX_BYTES", 5000)
    if content is not None:
        publish(OLD, content)
    with pytest.raises(ms.MsmodelsError, match=message):
        ms.datasets.load("cohort", download=True)
    assert not (tmp_path / "cache").exists()


def test_a_download_with_other_values_is_refused(publish, tmp_path, monkeypatch):
    publish(OLD, archive())
    known = fingerprint(COHORT[["exit"]] + 1)
    monkeypatch.setitem(CATALOGUE, "cohort", Dataset("cohort", "toy", 3, "exit", known, "several"))
    with pytest.raises(ms.MsmodelsError, match="its values differ"):
        ms.datasets.load("cohort", download=True)
    assert not (tmp_path / "cache").exists()


def test_a_failing_server(publish, cran, monkeypatch):
    monkeypatch.setattr(Quiet, "do_GET", lambda self: self.send_error(503))
    with pytest.raises(ms.MsmodelsError, match=r"Cannot download .*/other/src/.*503.*mirror="):
        ms.datasets.load("cohort", download=True, mirror=f"{_load._MIRROR}/other/")


def test_every_data_set_is_known_in_the_reference_folder(shared, monkeypatch):
    monkeypatch.setenv("MSMODELS_DATA", str(shared / "data"))
    for name in CATALOGUE.keys() - {"cohort"}:  # the tests' own
        assert ms.datasets.load(name).shape == pd.read_csv(shared / "data" / f"{name}.csv").shape


@pytest.mark.parametrize("name", ["DMlate", "diet", "nickel", "ewrates", "mgus2", "cav"])
def test_an_installed_package_and_its_archive_agree(name, publish, tmp_path, monkeypatch):
    dataset = CATALOGUE[name]
    package, topic, file = dataset.package, dataset.topic or name, tmp_path / "data.rda"
    script = f"data({topic}, package='{package}'); save(list=ls(), file='{file.as_posix()}')"
    if not RSCRIPT or subprocess.run([RSCRIPT, "-e", script], capture_output=True).returncode:
        pytest.skip(f"the R package {package} is not installed")
    publish(f"{package}_{VERSIONS[package]}.tar.gz", archive(file, f"{package}/data/{topic}.rda"))
    downloaded = ms.datasets.load(name, download=True)
    shutil.rmtree(tmp_path / "cache")
    monkeypatch.setattr(shutil, "which", lambda name: RSCRIPT)
    assert_frame_equal(ms.datasets.load(name), downloaded, check_exact=True)
