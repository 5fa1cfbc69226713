import pytest

import msmodels as ms
from msmodels._atomic import atomic_file, atomic_folder


@pytest.mark.parametrize("mode", [0o600, 0o400, 0o664])
def test_a_file_is_replaced_at_the_end_and_keeps_its_permissions(tmp_path, mode):
    path = tmp_path / "model"
    path.write_text("old")
    path.chmod(mode)
    with atomic_file(path) as temporary:
        temporary.write_text("new")
        assert path.read_text() == "old"
        assert temporary.stat().st_mode & 0o077 & ~mode == 0
    assert path.read_text() == "new"
    assert path.stat().st_mode & 0o777 == mode
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("atomic", [atomic_file, atomic_folder])
def test_an_interrupted_write_leaves_nothing(tmp_path, atomic):
    with pytest.raises(KeyboardInterrupt), atomic(tmp_path / "out"):
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


def test_a_folder_that_was_filled_meanwhile_is_not_overwritten(tmp_path):
    path = tmp_path / "out"
    path.mkdir()
    with pytest.raises(ms.MsmodelsError, match="Nothing is overwritten"), atomic_folder(path):
        (path / "theirs").touch()
    assert sorted(tmp_path.rglob("*")) == [path, path / "theirs"]
