"""The public data sets: where each comes from, and how its content is recognised."""

import hashlib
from dataclasses import dataclass

import numpy as np
import pandas as pd

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.inputs._dates import as_datetimes
from msmodels.inputs.files._column_types import with_csv_dtypes

# Tried first, since a later release may change a data set.
VERSIONS = {
    "Epi": "2.47",
    "survival": "3.5-3",
    "mstate": "0.3.2",
    "Biograph": "2.0.6",
    "popEpi": "0.4.10",
    "msm": "1.7",
}


@dataclass(frozen=True)
class Dataset:
    name: str
    package: str | None
    rows: int
    columns: str  # names, with ":text" or ":date" after those that are not numbers
    checksum: str
    topic: str = ""  # the file in the package's data folder, if it has another name

    def checked(self, frame: pd.DataFrame, source: object) -> pd.DataFrame:
        """The data in the one form that all sources share, if they are the known ones."""
        try:
            frame = self.standard(frame)
            if fingerprint(frame) != self.checksum:
                raise MsmodelsError("its values differ")
        except (TypeError, ValueError) as error:
            raise MsmodelsError(
                f"{source} does not hold the known {self.name} data: {error}. Replace or remove "
                "it, or read it as it is with ms.read_table."
            ) from None
        return frame

    def standard(self, frame: pd.DataFrame) -> pd.DataFrame:
        kinds = dict(column.partition(":")[::2] for column in self.columns.split())
        if absent := [name for name in kinds if name not in frame]:
            raise MsmodelsError(f"it lacks the columns {some(absent)}")
        if len(frame) != self.rows:
            raise MsmodelsError(f"it has {len(frame):,} rows, not {self.rows:,}")
        frame = frame.reset_index(drop=True)
        return with_csv_dtypes(pd.DataFrame({n: _as_kind(frame[n], k) for n, k in kinds.items()}))


def _as_kind(column: pd.Series, kind: str) -> pd.Series:
    if kind == "date":
        return pd.Series(as_datetimes({f"column {column.name!r}": column}).popitem()[1])
    values = pd.Series(column.astype(object).to_numpy(na_value=np.nan), dtype=object)
    return values.map(str, na_action="ignore") if kind == "text" else values.astype(float)


def fingerprint(frame: pd.DataFrame) -> str:
    """A hash of the values to six decimals, which CSV and R's own files both keep."""
    digest = hashlib.sha256()
    for name, column in frame.items():
        if column.dtype.kind in "if":
            # The odd offset keeps round decimals away from the points where rounding turns.
            steps = np.floor(column.to_numpy(float) * 1e6 + 1 / np.pi)
            texts = [f"{step:.0f}" for step in steps]
        elif column.dtype.kind == "M":
            texts = list(np.datetime_as_string(column.to_numpy(), unit="s"))
        else:
            texts = list(column.fillna(""))
        digest.update("\n".join([str(name), *texts, ""]).encode())
    return digest.hexdigest()


_DATASETS = [
    Dataset(
        "DMlate",
        "Epi",
        10_000,
        "sex:text dobth dodm dodth dooad doins dox",
        "9314df31a951754ae38cded67385cfd975f169411d9ff4e379d70ede91b4dae3",
    ),
    Dataset(
        "diet",
        "Epi",
        337,
        "id doe:date dox:date dob:date y fail job:text month energy height weight fat fibre "
        "energy.grp:text chd",
        "8fb80ca6fb5f697c45245989457d287dcc544f764d0dd196ac83ecd10fbfa520",
    ),
    Dataset(
        "nickel",
        "Epi",
        679,
        "id icd exposure dob age1st agein ageout",
        "729bb03d7916c3961f28c3b9d75cba67c48e5cd74aecb33b7df5254b705137fa",
    ),
    Dataset(
        "ewrates",
        "Epi",
        150,
        "year age lung nasal other",
        "7bed9d58c84d2561098bb3ad40e97de6382bb8794f977fc2205b2d8a61276345",
    ),
    Dataset(
        "mgus2",
        "survival",
        1384,
        "id age sex:text dxyr hgb creat mspike ptime pstat futime death",
        "73b108b6e39e6bcbe0f9f934caaeec910a51810d6efb708d68e7cede63c9a0bb",
        topic="cancer",
    ),
    Dataset(
        "prothr",
        "mstate",
        2152,
        "id from to trans Tstart Tstop status treat:text",
        "f88e93cc50daed3533307e1027ac45f05d82c86dbab6b258019d8f4e90a3329e",
    ),
    Dataset(
        "ebmt4",
        "mstate",
        2279,
        "id rec rec.s ae ae.s recae recae.s rel rel.s srv srv.s year:text agecl:text proph:text "
        "match:text",
        "653343702e07e5aa116bc1ef932704477758c5161b306e6aebeb6eaa85f35c4a",
    ),
    Dataset(
        "GLHS",
        "Biograph",
        201,
        "ID born start end sex:text edu marriage LMentry cohort:text path:text "
        + " ".join(f"Tr{number}" for number in range(1, 13)),
        "df95b9527ea00974c704e7e9725eb115109cce51011bba13edb8e4f09f54986f",
    ),
    Dataset(
        "sire",
        "popEpi",
        8_243,
        "sex bi_date:date dg_date:date ex_date:date status dg_age",
        "3d0fea653bf9e2ad4f2484a8bed03f4ed33127f62336de52c963b8ead12f8c9d",
    ),
    Dataset(
        "popmort",
        "popEpi",
        12_726,
        "sex year agegroup haz",
        "b39b942def3d71d4f5a22253210a6837d003b1bdd1f79e61e5fda2fcb9af6988",
    ),
    Dataset(
        "cav",
        "msm",
        2_846,
        "PTNUM age years dage sex pdiag:text cumrej state firstobs statemax",
        "21be8e134c9591f6ee9d0c14c8b707bc176120547cfe21de6bdca640a16e493b",
        topic="msmdata",
    ),
    Dataset(
        "twenty_two",
        None,
        22,
        "id months event",
        "6bdd0706659b4e637985edaddbecddb1301a5580851ea41cbe2a75640745cd3f",
    ),
]
CATALOGUE = {dataset.name: dataset for dataset in _DATASETS}
