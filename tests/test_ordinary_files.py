"""Text files as editors and other systems save them give the clean file's result."""

from pathlib import Path

import pytest
from synthetic import BY_SPEAKER, assert_same_tables, load, write_corpus

from qfmllr import write_table

VARIANTS = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "tabs": lambda text: text.replace(" ", "\t").replace("my\tdata", "my data").encode(),
    "blank lines and margins": lambda text: ("\n" + text.replace("\n", "  \n\n  ")).encode(),
    "no last newline": lambda text: text.rstrip().encode(),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_text_file(tmp_path, monkeypatch, run, variant):
    monkeypatch.chdir(tmp_path)
    corpus = write_corpus(speakers=("zoë", "Дима", "李"), utterances=2)
    Path("my data").mkdir()
    write_table("ark,scp:my data/feats.ark,spaced.scp", corpus.feats)
    write_table("ark,t:feats.txt", corpus.feats)
    write_table("ark,t:post.txt", corpus.posteriors, "posteriors")
    Path("conf").write_text("# options\n--fmllr-update-type=diag\n--spk2utt=ark:spk2utt\n")

    def adapt():
        run(
            "est-fmllr", "--config=conf", "final.mdl", "scp:spaced.scp", "ark:post.txt", "ark:trans"
        )
        return run(
            "apply-transform",
            "--strict",
            "--utt2spk=ark:utt2spk",
            "ark:trans",
            "ark:feats.txt",
            "ark:-",
        ).stdout

    clean = adapt()
    for path in map(Path, ["spk2utt", "utt2spk", "spaced.scp", "feats.txt", "post.txt", "conf"]):
        path.write_bytes(VARIANTS[variant](path.read_text(encoding="utf-8")))
    assert adapt() == clean
    assert list(load("trans")) == list(corpus.groups)


def test_keys_that_are_not_utf8_keep_their_bytes(corpus, run):
    Path("spk2utt").write_bytes(Path("spk2utt").read_bytes().replace(b"ann ", b"Ren\xe9 "))
    assert run("est-fmllr", *BY_SPEAKER, "ark:-").stdout.startswith(b"Ren\xe9 \0B")


def test_tables_in_any_order(corpus, run):
    run("est-fmllr", *BY_SPEAKER, "ark:clean")
    write_table("ark:feats.ark", dict(reversed(corpus.feats.items())))
    write_table(
        "ark:post.ark", sorted(corpus.posteriors.items(), key=lambda e: e[0][::-1]), "posteriors"
    )
    run("est-fmllr", *BY_SPEAKER[:3], "ark:-", "ark:shuffled", input=Path("post.ark").read_bytes())
    assert_same_tables(load("shuffled"), load("clean"))
