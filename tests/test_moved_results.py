"""After `mv out old` and a new run into `out`, old/feats.scp must not give the new features."""

import os
import shutil
import subprocess
from pathlib import Path

import kaldiio
import numpy as np
import pytest
from conftest import ROOT
from test_adapt import MODEL, template, truth  # noqa: F401

from qfmllr import QfmllrError, adapt_corpus, read_table
from qfmllr.io.results.folders import require_replaceable

pytestmark = [pytest.mark.usefixtures("truth"), pytest.mark.filterwarnings("ignore:An error hap")]


def features(script):
    """By another project's reader, which knows nothing of our folders."""
    return np.concatenate(list(kaldiio.load_scp(str(script)).values()))


def as_version_1(folder):
    (link,) = folder.glob("feats.*.ark")
    script = folder / "feats.scp"
    script.write_text(script.read_text().replace(link.name, "feats.ark"))
    link.unlink()
    lines = ["<QfmllrFolder> <Version> 1", *sorted(os.listdir(folder))]
    (folder / ".qfmllr-folder").write_text("".join(f"{line}\n" for line in lines))


def test_a_stale_script_fails_until_subset_data_repairs_it(run):
    adapt_corpus(MODEL, "audio", "out")
    own = features("out/feats.scp")
    shutil.copy("out/feats.scp", "copy.scp")
    os.rename("out", "old")
    adapt_corpus(MODEL, "audio", "out")
    np.testing.assert_array_equal(features("old/feats.scp"), own)

    adapt_corpus(MODEL, "audio", "out", passes=0)
    assert not np.array_equal(features("out/feats.scp"), own) and Path("out/feats.ark").is_file()
    for script in ("old/feats.scp", "copy.scp"):
        with pytest.raises(FileNotFoundError):
            features(script)
        with pytest.raises(QfmllrError, match=r"out/feats\.\w{8}\.ark"):
            list(read_table(f"scp:{script}"))
    run("subset-data", "old", "old")
    np.testing.assert_array_equal(features("old/feats.scp"), own)


def test_a_moved_folder_of_version_1_keeps_its_own_features(run):
    adapt_corpus(MODEL, "audio", "out")
    own = features("out/feats.scp")
    as_version_1(Path("out"))
    shutil.copytree("out", "far/away")
    os.rename("out", "old")
    adapt_corpus(MODEL, "audio", "out", passes=0)
    np.testing.assert_array_equal(features("old/feats.scp"), own)
    require_replaceable(Path("old").absolute())
    run("subset-data", "far/away", "far/away")
    np.testing.assert_array_equal(features("far/away/feats.scp"), own)


def test_a_file_system_without_links_gets_a_copy(monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(Path, "symlink_to", refuse)
    adapt_corpus(MODEL, "audio", "out")
    assert len(features("out/feats.scp"))


@pytest.mark.parametrize("out", ["mfcc", "data/copy"])
def test_a_stale_script_of_a_step_fails_too(run, out):
    adapt_corpus(MODEL, "audio", "out")
    run("subset-data", "out", "data/copy")

    def make_cepstra():
        options = ["--nj", "1", "--kaldi", "true", "--mfcc-config", "conf/mfcc.conf"]
        subprocess.run([ROOT / "egs/steps/make_mfcc.sh", *options, "data/copy", out], check=True)

    make_cepstra()
    shutil.copy(f"{out}/feats.scp", "copy.scp")
    with open("conf/mfcc.conf", "a") as config:
        config.write("--low-freq=200\n")
    make_cepstra()
    assert len(features(f"{out}/feats.scp"))
    with pytest.raises(FileNotFoundError):
        features("copy.scp")
