"""The diabetes analysis from records to occupancy: ``python -m msmodels.demo [FILE]``."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import msmodels as ms

__all__: list[str] = []

_TERMS = "Ns(Age, n_knots=5) + Ns(DMdur, n_knots=5) + I(Per - 2000) + sex"
_COLUMNS = ["sex", "dobth", "dodm", "dodth", "doins", "dox"]
_ORDER = ["DM", "Ins", "Dead(Ins)", "Dead"]


def _follow_up(register: pd.DataFrame) -> ms.Lexis:
    lacking = [name for name in _COLUMNS if name not in register]
    if lacking:
        raise ms.MsmodelsError(f"The file lacks {lacking}; the demo needs the columns {_COLUMNS}.")
    lex = ms.Lexis(
        register,
        entry={"Per": "dodm", "Age": "dodm - dobth", "DMdur": 0},
        exit={"Per": "dox"},
        entry_state="DM",
        exit_state=np.where(register["dodth"].notna(), "Dead", "DM"),
    )
    return lex.cut("doins", "Ins", timescale="Per", new_timescale="tIns", split_states=True)


def _fit(lex: ms.Lexis) -> dict[str, dict[str, Any]]:
    on_insulin = _TERMS + " + Ns(tIns, n_knots=5)"
    return {
        "DM": {to: ms.poisson(_TERMS, lex, "DM", to).fit() for to in ("Ins", "Dead")},
        "Ins": {"Dead(Ins)": ms.poisson(on_insulin, lex, "Ins", "Dead(Ins)").fit()},
    }


def _show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.round(3).to_string()}")


def _save(axes: Any, path: Path) -> None:
    import matplotlib.pyplot as plt

    figure = np.ravel(axes)[0].figure
    figure.savefig(path, dpi=150, bbox_inches="tight")
    plt.close(figure)
    print(f"Saved {path}")


def _analyse(register: pd.DataFrame, folder: Path) -> None:
    lex = _follow_up(register)
    _show("Follow-up", lex.summary())
    fits = _fit(lex)
    for origin, targets in fits.items():
        for target, fit in targets.items():
            ratios = fit.rate_ratios().filter(regex=r"^(I\(Per|sex)", axis=0)
            _show(f"Rate ratios, {origin} -> {target}", ratios)

    model, sexes = ms.MultiStateModel(fits), sorted(register["sex"].unique())
    start = pd.DataFrame({"lex_state": "DM", "Per": 1995, "Age": 60, "DMdur": 5, "sex": sexes})
    lives = model.simulate(start, horizon=12, n=5000, rng=1)
    counted = ms.occupancy(lives, times=range(0, 13, 4), by="sex")
    _show("Shares of 5,000 simulated lives each, from age 60 in 1995", counted.prob)
    risk = model.predict(start, times=np.linspace(0, 12, 25), by="sex", ci=0.95, rng=1)
    _show("Years in each state over 12 years, with 95% intervals", risk.time_in_state())

    print()
    folder.mkdir(parents=True, exist_ok=True)
    age = np.linspace(60, 72, 121)
    profile = pd.DataFrame({"Age": age, "Per": 1935 + age, "DMdur": age - 60, "tIns": age - 60})
    curves = {"Without insulin": fits["DM"]["Dead"], "On insulin": fits["Ins"]["Dead(Ins)"]}
    _save(ms.plot.boxes(lex), folder / "boxes.png")
    _save(
        ms.plot.rates(curves, profile.assign(sex=sexes[-1]), "Age", per=1000), folder / "rates.png"
    )
    _save(risk.plot(order=_ORDER), folder / "occupancy.png")


def _main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m msmodels.demo",
        description="Run the diabetes analysis, print its tables and save its figures.",
    )
    parser.add_argument(
        "file", nargs="?", help="a table with DMlate's columns (default: synthetic)"
    )
    parser.add_argument("--output", default="msmodels-demo", help="the folder for the figures")
    options = parser.parse_args(arguments)
    try:
        if options.file is None:
            print("Data: a synthetic register of 10,000 persons.")
            register = ms.datasets.synthetic_register(10_000, rng=1)
        else:
            register = ms.read_table(options.file)
        _analyse(register, Path(options.output))
    except (ms.MsmodelsError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    import matplotlib

    matplotlib.use("Agg")
    warnings.formatwarning = lambda message, *where, **more: f"Warning: {message}\n"
    sys.exit(_main())
