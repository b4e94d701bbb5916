"""The launchers: when they hand over to Kaldi's program, which a script plays here."""

import re
import shutil
from pathlib import Path

import pytest
from conftest import ROOT
from drop_in import ours, script, shell, succeed
from synthetic import BY_SPEAKER, assert_same_tables, load

from qfmllr.cli.kaldi.hand_over import StandInProgram
from qfmllr.cli.kaldi.names import EXTRA_PROGRAMS, FMLLR_PROGRAMS
from qfmllr.settings import flags_of

ESTIMATE = f"gmm-est-fmllr {' '.join(BY_SPEAKER)} ark:trans"
LARGE = "'ark:cat feats.ark |'"  # of unknown size, which counts as large


@pytest.fixture
def kaldi(corpus):
    """A folder of programs that say that they ran, and with what."""
    for name in [*FMLLR_PROGRAMS, *EXTRA_PROGRAMS, "latgen-faster-mapped"]:
        script(f"kaldi/{name}", """printf '%s\\n' Kaldi "$@" """)
    return Path("kaldi").absolute()


def handed_over(command, kaldi):
    """None if ours ran; else whether it was "early", before Python started, or "late"."""
    result = shell(command, ours(), kaldi)
    if not result.stdout.startswith("Kaldi\n"):
        assert result.returncode == 0, result.stderr
        return None
    return "late" if "Leaving this to" in result.stderr else "early"


@pytest.mark.parametrize(
    ("command", "when"),
    [
        (ESTIMATE, "early"),
        (f"gmm-est-fmllr final.mdl {LARGE} ark:post.ark ark:trans", None),
        ("gmm-est-fmllr final.mdl 'ark:copy scp:feats.scp ark:-|' ark:post.ark ark:x", "early"),
        (ESTIMATE.replace("--spk", "--prior-count=9 --spk"), None),
        (ESTIMATE.replace("--spk", "--from-a-later-kaldi=9 --spk"), "late"),
        (f"gmm-est-fmllr --fmllr-update-type=new final.mdl {LARGE} ark:post.ark ark:x", "late"),
        (f"gmm-est-fmllr spk2utt {LARGE} ark:post.ark ark:x", "late"),
        ("gmm-est-fmllr", "early"),
        (f"transform-feats x.mat {LARGE} ark:x", "early"),
        ("compose-transforms --b-is-affine=true a b c", "early"),
        (f"gmm-acc-stats-ali --binary=true final.mdl {LARGE} ark:ali.ark accs", None),
        (f"gmm-acc-stats-ali --binary=false final.mdl {LARGE} ark:ali.ark accs", "early"),
        (f"gmm-align-compiled --careful=true final.mdl ark:graphs {LARGE} ark:x", "early"),
        (f"gmm-post-to-gpost --rand-prune=0.1 final.mdl {LARGE} ark:post.ark ark:x", "early"),
        (f"gmm-latgen-faster --beam=9 final.mdl ark:graphs {LARGE} ark:x", "early"),
    ],
)
def test_who_runs(kaldi, command, when):
    assert handed_over(command, kaldi) == when


def test_the_size_of_a_job_comes_from_its_lengths_or_its_lines(kaldi):
    command = "gmm-est-fmllr final.mdl scp:feats.scp ark:post.ark ark:trans"
    assert handed_over(command, kaldi) == "early"
    Path("utt2num_frames").write_text("ann-0 20000\nann-1 20000\n")
    assert handed_over(command, kaldi) is None
    place = Path("feats.scp").read_text().split()[1]
    Path("many.scp").write_text("".join(f"ann-{n} {place}\n" for n in range(100)))
    assert handed_over(command.replace("feats.scp", "many.scp"), kaldi) is None


def test_arguments_input_and_status_pass_through(kaldi):
    script("kaldi/transform-feats", 'printf "<%s>" "$@"; cat; exit 7')
    result = shell("""echo in | transform-feats '' 'a  b *' "\\$c'" """, ours(), kaldi)
    assert (result.stdout, result.returncode) == ("<><a  b *><$c'>in\n", 7)


@pytest.mark.parametrize("model", ["-", "'cat; echo once >> runs |'", "<(cat)"])
def test_kaldi_gets_a_piped_model_that_we_cannot_read(kaldi, model):
    script("kaldi/gmm-acc-stats-ali", 'cat "$1"')
    command = f"echo '<Future>' | gmm-acc-stats-ali {model} {LARGE} ark:ali.ark accs"
    assert shell(command, ours(), kaldi).stdout == "<Future>\n"
    assert "runs" not in model or Path("runs").read_text() == "once\n"


def test_nothing_is_handed_over_once_a_table_is_open(kaldi):
    command = "head -c 9000 feats.ark | gmm-acc-stats-ali final.mdl ark:- ark:ali.ark accs"
    result = shell(command, ours(), kaldi)
    assert (result.returncode, result.stdout) == (1, "") and "truncated" in result.stderr


def test_other_launchers_on_path_are_not_taken_for_kaldi(kaldi):
    Path("links").mkdir()
    Path("links/gmm-est-fmllr").symlink_to(Path(ours(), "gmm-est-fmllr"))
    folders = Path("links").absolute(), ours(), ours(quick=True), ours()
    assert shell(ESTIMATE, *folders, kaldi).stdout.startswith("Kaldi")
    assert "Overall fMLLR" in succeed(ESTIMATE, *folders)


def test_a_wrapper_earlier_on_path_is_not_called_back(kaldi):
    script("wrappers/gmm-est-fmllr", f'exec {ours()}/gmm-est-fmllr "$@"')
    assert shell(ESTIMATE, Path("wrappers").absolute(), ours(), kaldi).stdout.startswith("Kaldi")


def test_a_foreign_python_environment_does_no_harm(corpus, run):
    Path("foreign").mkdir()
    for path in ("foreign/numpy.py", "numpy.py"):
        Path(path).write_text("print 'for another Python'")
    foreign = str(Path("foreign").absolute())
    folder = shell("qfmllr kaldi-path", PYTHONPATH=foreign).stdout.strip()
    succeed(ESTIMATE, folder, PYTHONPATH=foreign, PYTHONHOME=foreign)
    Path("numpy.py").unlink()
    run("est-fmllr", *BY_SPEAKER, "ark:own")
    assert_same_tables(load("trans"), load("own"))


@pytest.mark.parametrize("page", ["README.md", "docs/kaldi.md"])
@pytest.mark.parametrize("qfmllr", ["exit 127", "echo ERROR >&2; exit 1", "echo /the/folder"])
def test_the_line_for_path_sh_is_safe(tmp_path, page, qfmllr):
    script(tmp_path / "qfmllr", qfmllr)
    (line,) = set(re.findall(r"if [^`\n]*kaldi-path --all\)[^`\n]*fi", (ROOT / page).read_text()))
    result = shell(f'set -e; before=$PATH; {line}; echo "${{PATH%"$before"}}"', tmp_path)
    assert result.stdout == ("/the/folder:\n" if "folder" in qfmllr else "\n")


@pytest.mark.parametrize("name", [*FMLLR_PROGRAMS, *EXTRA_PROGRAMS])
def test_our_programs_take_the_options_that_the_launchers_think(name):
    stand_in = (FMLLR_PROGRAMS | EXTRA_PROGRAMS)[name]
    program = StandInProgram(stand_in.words[0] if stand_in.words else name).program
    known = {flag for each in program.settings for flag in flags_of(each)}
    assert {option.partition("=")[0] for option in stand_in.options.split()} <= known
    assert stand_in.words or "only for Kaldi's scripts" in program.description


def test_a_python_that_is_gone_leaves_kaldi(kaldi):
    shutil.copytree(ours(), "stale")
    launcher = Path("stale/gmm-est-fmllr")
    launcher.write_text(re.sub("qf_python=.*", "qf_python=/gone", launcher.read_text()))
    command = f"gmm-est-fmllr final.mdl {LARGE} ark:post.ark ark:trans"
    assert shell(command, Path("stale").absolute(), kaldi).stdout.startswith("Kaldi")
