"""After `mv out old` and a new run into `out`, old/feats.scp must not give the new features."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from qfmllr import read_table, write_table
from qfmllr.io.kaldi.datadir import DataDir
from qfmllr.io.kaldi.objects import MATRIX
from qfmllr.io.kaldi.readers import TableLookup


def write_results(folder, value, keys=("a", "b")):
    """The files of a folder of results that matter here, as version 0.1.0 wrote them."""
    out = Path(folder).absolute()
    out.mkdir()
    feats = dict.fromkeys(keys, np.full((3, 2), value, np.float32))
    write_table(f"ark,scp:{out}/feats.ark,{out}/feats.scp", feats)
    (out / "utt2spk").write_text("".join(f"{key} s\n" for key in keys))
    (out / "utt2logdet").write_text("".join(f"{key} 0\n" for key in keys))
    (out / "adapted").write_text("feats.scp holds a model's final features.\n")


def values(script):
    return [feats[0, 0] for _, feats in read_table(f"scp:{script}")]


@pytest.fixture(autouse=True)
def moved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_results("out", 1)
    os.rename("out", "old run")
    write_results("out", 2)


def test_every_reader_gives_the_folders_own_features_and_warns_once(capsys):
    assert values("old run/feats.scp") == [1, 1]
    assert capsys.readouterr().err.count("names another folder's archive") == 1
    with TableLookup("scp:old run/feats.scp", MATRIX) as table:
        assert table.get("b")[0, 0] == table.get("a")[0, 0] == 1
    assert "/old run/feats.ark:" in DataDir.read("old run").tables["feats.scp"]["a"]


def test_links_and_kaldis_splits_are_followed_and_the_old_place_may_be_gone():
    shutil.rmtree("out")
    Path("link.scp").symlink_to("old run/feats.scp")
    os.makedirs("old run/split1/1")
    shutil.copy("old run/feats.scp", "old run/split1/1")
    assert values("link.scp") == values("old run/split1/1/feats.scp") == [1, 1]


def test_subset_data_repairs_the_script_for_other_programs(run):
    before = sorted(os.listdir("old run"))
    assert "qfmllr subset-data '/" in run("subset-data", "old run", "old run").log
    assert "WARNING" not in run("subset-data", "old run", "copy").log
    assert values("cat 'old run/feats.scp' |") == [1, 1]
    assert set(before) <= set(os.listdir("old run"))


def test_scripts_that_name_the_right_archive_are_left_alone(run, capsys):
    run("subset-data", "out", "subset")
    Path("link").symlink_to("out")
    write_results("more", 3, keys=["c"])
    with open("out/feats.scp", "a") as script:
        script.write(Path("more/feats.scp").read_text())
    assert values("subset/feats.scp") == [2, 2] and values("link/feats.scp") == [2, 2, 3]
    assert capsys.readouterr().err == ""


def test_a_copy_cannot_be_put_over_another_runs_archive(run):
    assert "holds other features" in run("subset-data", "out", "old run", fails=True).error
