import pytest

from msmodels.errors import MsmodelsError
from msmodels.numerics.parallel import _memory


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": 2**28}),
        ("0::/job/step", {"job/memory.max": 2**28, "job/step/memory.max": "max"}),
        ("4:memory:/job\n3:cpu:/", {"memory/job/memory.limit_in_bytes": 2**28}),
    ],
)
def test_a_control_groups_limit_counts(tmp_path, monkeypatch, membership, files):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_memory, "_MEMBERSHIP", tmp_path / "membership")
    _memory.refuse_if_too_large(2**28, "This", "Do less.")
    with pytest.raises(MsmodelsError, match=r"This would need about 0\.5 GiB.*0\.2 GiB.*Do less\."):
        _memory.refuse_if_too_large(2**29, "This", "Do less.")
