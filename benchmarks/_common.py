"""What the benchmarks share: the diabetes analysis, R's side, timing and the printed table."""

import json
import multiprocessing
import resource
import shutil
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import msmodels as ms

R_SCRIPTS = Path(__file__).with_name("r")
QUARTERS = np.arange(0, 20.01, 0.25)
TERMS = "Ns(Age, n_knots=5) + Ns(DMdur, n_knots=5) + I(Per - 2000) + sex"
START = pd.DataFrame({"lex_state": "DM", "Per": 1995, "Age": 60, "DMdur": 5, "sex": ["M", "F"]})


@dataclass
class Row:
    """One line of the table. ``aim`` is the least ratio of the peer's time to ours."""

    task: str
    seconds: float | None = None
    peer: str = ""
    peer_seconds: float | None = None
    aim: float | None = None
    peak_mib: float | None = None

    def __str__(self) -> str:
        ratio = self.peer_seconds / self.seconds if self.peer_seconds and self.seconds else None
        short = " (short)" if ratio and self.aim and ratio < self.aim else ""
        peer = self.peer if self.peer_seconds else ""
        cells = [_number(self.seconds), peer, _number(self.peer_seconds), _number(ratio) + short]
        return f"| {' | '.join([self.task, *cells, _number(self.aim), _number(self.peak_mib)])} |"


def _number(value: float | None) -> str:
    return "" if value is None else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def show(rows: Iterable[Row]) -> None:
    print("| Task | Seconds | Peer | Peer's seconds | Ratio | Aim | Peak MiB |")
    print("|---|--:|---|--:|--:|--:|--:|")
    for row in rows:
        print(row, flush=True)


def main(run: Callable[[], Iterable[Row]]) -> None:
    warnings.simplefilter("ignore", ms.MsmodelsWarning)
    show(run())


def timed(work: Callable[[], Any], repeats: int = 3) -> float:
    """The median wall time of a few runs."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds))


def in_new_process(work: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """The result of a module-level function, and the peak MiB of the process that ran it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, work, args).result()


def _with_peak(work: Callable[..., Any], args: tuple[Any, ...]) -> tuple[Any, float]:
    warnings.simplefilter("ignore", ms.MsmodelsWarning)
    result = work(*args)
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss starts from the parent's
        return result, int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def rscript(*args: str, r: str | None = None) -> dict[str, Any]:
    """The JSON that an R script prints; empty, with a note, where R cannot run it."""
    if shutil.which(r := r or "Rscript") is None:
        print("R is not installed: no ratios to it.", file=sys.stderr)
        return {}
    done = subprocess.run([r, *args], cwd=R_SCRIPTS, capture_output=True, text=True)
    if done.returncode:
        print(f"R failed, so no ratios to it: {done.stderr or done.stdout}", file=sys.stderr)
        return {}
    return json.loads(done.stdout)


@cache
def r_seconds(copies: int = 1) -> dict[str, float]:
    """R's seconds for each step of the diabetes analysis; it simulates 10,000 lives."""
    return rscript("timings.R", str(copies)).get("seconds", {})


@cache
def public(name: str) -> pd.DataFrame | None:
    """A data set from its R package; None, with a note, where that is not installed."""
    try:
        return ms.datasets.load(name)
    except ms.MsmodelsError as error:
        print(error, file=sys.stderr)
        return None


def register(copies: int = 1) -> pd.DataFrame:
    """The diabetes register, repeated; a synthetic one where it is absent."""
    if (table := public("DMlate")) is None:
        table = ms.datasets.synthetic_register(10_000, rng=1)
    return pd.concat([table] * copies, ignore_index=True)


def follow_up(table: pd.DataFrame) -> ms.Lexis:
    """Build the records and cut them at the start of insulin."""
    lex = ms.Lexis(
        table,
        entry={"Per": "dodm", "Age": "dodm - dobth", "DMdur": 0},
        exit={"Per": "dox"},
        entry_state="DM",
        exit_state=np.where(table.dodth.notna(), "Dead", "DM"),
    )
    return lex.cut("doins", "Ins", timescale="Per", new_timescale="tIns", split_states=True)


def three_fits(lex: ms.Lexis, terms: str = TERMS) -> dict[str, dict[str, Any]]:
    """A Poisson fit for each transition, in the form that MultiStateModel takes."""
    on_insulin = terms + " + Ns(tIns, n_knots=5)"
    return {
        "DM": {to: ms.poisson(terms, lex, "DM", to).fit() for to in ("Ins", "Dead")},
        "Ins": {"Dead(Ins)": ms.poisson(on_insulin, lex, "Ins", "Dead(Ins)").fit()},
    }
