import msmodels as ms
from msmodels.demo import _main


def test_it_analyses_a_file_and_saves_its_figures(tmp_path, capsys):
    ms.datasets.synthetic_register(2000, rng=1).to_csv(tmp_path / "register.csv", index=False)
    assert _main([str(tmp_path / "register.csv"), "--output", str(tmp_path / "out")]) == 0
    assert "Years in each state" in capsys.readouterr().out
    saved = sorted(path.name for path in (tmp_path / "out").iterdir())
    assert saved == ["boxes.png", "occupancy.png", "rates.png"]


def test_it_names_the_columns_that_a_file_lacks(tmp_path, capsys):
    (tmp_path / "other.csv").write_text("sex,dodm\nM,2000.5\nF,2001.5\n")
    assert _main([str(tmp_path / "other.csv")]) == 1
    assert "lacks ['dobth', 'dodth', 'doins', 'dox']" in capsys.readouterr().err
