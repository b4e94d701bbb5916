"""The programs that `kaldi-path --all` adds: against their definitions, and against Kaldi's."""

import re
from pathlib import Path

import numpy as np
import pytest
from drop_in import kaldis, needs_kaldi, ours, script, shell, succeed
from synthetic import (
    add_deltas,
    assert_same_tables,
    load,
    random_posteriors,
    random_transform,
)

from qfmllr import QfmllrError, write_table
from qfmllr.frontend.features import splice
from qfmllr.io.files import write_object
from qfmllr.io.kaldi.fst import FST
from qfmllr.io.kaldi.objects import MATRIX
from qfmllr.io.kaldi.posteriors import GAUSS_POSTERIORS
from qfmllr.io.kaldi.readers import TableReader
from qfmllr.io.kaldi.text_fst import TEXT_OR_BINARY_FST
from qfmllr.io.kaldi.writers import TableWriter
from qfmllr.model.graph import Graph
from qfmllr.model.methods.transforms import apply_transform
from qfmllr.workflow.drop_in.fused_pipes import FusingJob, split_pipe

ALIGN = "gmm-align-compiled --acoustic-scale=0.1 --self-loop-scale=0.1 --beam=10 --retry-beam=40"
SPLICE = "splice-feats --left-context=2 --right-context=1 ark:- ark:-"
LDA = "transform-feats lda.mat ark:- ark:-"
FMLLR = "transform-feats --utt2spk=ark:utt2spk ark:trans ark:- ark:-"
PIPE = f"'ark,s,cs:cat feats.ark | {SPLICE} | {LDA} | {FMLLR} |'"


def chain(pdfs):
    """The graph of a transcript whose states have these pdfs."""
    arcs = [
        (s, s + step, 2 * pdf + 1 + step, 0, 0.0) for s, pdf in enumerate(pdfs) for step in (0, 1)
    ]
    return Graph.from_arcs(arcs, {len(pdfs): 0.5})


@pytest.fixture
def system(corpus):
    """The corpus with graphs, of which cy-3's is too long for it, and with transforms."""
    with TableWriter("ark:graphs", FST) as writer, open("graphs.txt", "w") as text:
        for key, ids in corpus.alignments.items():
            graph = chain(np.tile((ids[::2] - 1) // 2, 3 if key == "cy-3" else 1))
            writer.write(key, graph)
            rows = zip(graph.sources(), graph.targets, graph.inputs, strict=True)
            text.write(f"{key} \n" + "".join(f"{s}\t{t}\t{i}\t0\n" for s, t, i in rows))
            text.write(f"{graph.num_states - 1}\t0.5\n\n")
    rng = np.random.default_rng(2)
    corpus.lda = np.eye(5, 20, 10) + 0.02 * rng.normal(size=(5, 20))
    corpus.transforms = {speaker: random_transform(rng, 5) for speaker in ("ann", "cy")}
    write_object("lda.mat", MATRIX, corpus.lda)
    write_table("ark:trans", corpus.transforms)
    return corpus


def test_alignment_finds_the_path_and_logs_what_kaldis_scripts_read(system):
    log = succeed(f"{ALIGN} 'cat final.mdl |' ark:graphs ark,s,cs:feats.ark ark:ours", ours())
    found = load("ours", "int-vector")
    assert list(found) == list(system.alignments)[:-1]
    assert np.mean([found[key] == system.alignments[key] for key in found]) > 0.9
    assert re.search(r"Overall log-likelihood per frame is \S+ over 3300 frames\.", log)
    assert "Retried 1 out of 12 utterances" in log and "Done 11, errors on 1" in log
    assert "Did not successfully decode file cy-3, len = 300" in log


@pytest.mark.parametrize("ending", [b"\n", b"\r\n"])
def test_graphs_may_be_text(system, ending):
    Path("graphs.txt").write_bytes(
        Path("graphs.txt").read_bytes().replace(b"\n", ending) + b"z \n\n"
    )
    got, want = (
        dict(TableReader(f"ark:{n}", TEXT_OR_BINARY_FST)) for n in ("graphs.txt", "graphs")
    )
    assert got.pop("z").start < 0
    np.testing.assert_equal(
        {k: tuple(g) for k, g in got.items()}, {k: tuple(g) for k, g in want.items()}
    )
    Path("bad").write_text("a \n0 1 2\n\n")
    with pytest.raises(QfmllrError, match="expected an arc"):
        dict(TableReader("ark:bad", TEXT_OR_BINARY_FST))


def accumulators(path):
    """Every vector and matrix in a file, and the rest of its bytes less the two totals."""
    data, arrays, frame = Path(path).read_bytes(), [], b""
    while header := re.search(rb"([FD])(?:V \x04(....)|M \x04(....)\x04(....))", data, re.S):
        shape = [int.from_bytes(size, "little") for size in header.groups()[1:] if size]
        arrays.append(np.ndarray(shape, "f4" if header[1] == b"F" else "f8", data, header.end()))
        frame, data = frame + data[: header.end()], data[header.end() + arrays[-1].nbytes :]
    return arrays, frame + re.sub(rb"\x08.{8}", b"", data, flags=re.S)


def test_accumulators_hold_the_counts_and_the_sums(system):
    log = succeed("gmm-acc-stats-ali final.mdl scp:feats.scp ark:ali.ark accs", ours())
    (transitions, *parts), _ = accumulators("accs")
    ids, feats = (np.concatenate(list(t.values())) for t in (system.alignments, system.feats))
    np.testing.assert_array_equal(transitions, np.bincount(ids))
    for pdf in range(30):
        own = feats[(ids - 1) // 2 == pdf]
        for got, power in zip(parts[3 * pdf : 3 * pdf + 3], (0, 1, 2), strict=True):
            np.testing.assert_allclose(got.sum(0), (own**power).sum(0), rtol=1e-4, atol=1e-3)
    fields = next(line for line in log.splitlines() if "Overall avg like" in line).split()
    assert -20 < float(fields[-4]) < 0 and fields[-2] == "3600"  # as train_sat.sh reads them


@pytest.fixture
def standard_names(system, monkeypatch):
    """Something compiled under the names of the stages, which fusing must never run."""
    Path("bin").mkdir()
    for name in ("splice-feats", "add-deltas", "transform-feats"):
        Path("bin", name).symlink_to("/bin/false")
    monkeypatch.setenv("PATH", str(Path("bin").absolute()), prepend=":")
    return system


def test_fused_stages_give_what_they_would_one_by_one(standard_names, capsys):
    system = standard_names
    with FusingJob(lenient=True) as job:
        adapted = dict(job.read(f"ark,s,cs:cat feats.ark | {SPLICE} | {LDA} | {FMLLR} |", MATRIX))
        deltas = job.lookup("ark:cat feats.ark | add-deltas --delta-window=3 ark:- ark:-|", MATRIX)
        for key in ("cy-1", "ann-2"):
            want = add_deltas(system.feats[key], 2, 3)
            np.testing.assert_allclose(deltas.get(key), want, atol=1e-5)
        job.done()
    want = {
        key: apply_transform(
            transform, apply_transform(system.lda, splice(system.feats[key], 2, 1))
        )
        for speaker, transform in system.transforms.items()
        for key in system.groups[speaker]
    }
    assert_same_tables(adapted, want, 1e-5)
    log = capsys.readouterr().err
    log_det = np.mean([np.linalg.slogdet(w[:, :5])[1] for w in system.transforms.values()])
    logged = re.search(r"Overall average logdet is (\S+) over 2400 frames", log)[1]
    assert float(logged) == pytest.approx(log_det, abs=1e-5) and "8 utterances; 4 had errors" in log


@pytest.mark.parametrize(
    "rspecifier",
    [
        f"ark:cat a; cat b | {LDA} |",
        f"ark:cat a || {LDA} |",
        f"ark:cat 'a | {LDA} |",
        f"ark,p:cat a | {LDA} |",
        f"scp:cat a | {LDA} |",
        f"ark:{LDA} |",
        f"ark:cat a | {LDA} | subset-feats ark:- ark:- |",
        "ark:cat a | transform-feats $HOME/lda.mat ark:- ark:- |",
        "ark:cat a | transform-feats lda.mat ark:other ark:- |",
        "ark:cat a | add-deltas --truncate=3 ark:- ark:- |",
    ],
)
def test_an_unusual_pipe_is_left_to_the_shell(standard_names, rspecifier):
    assert split_pipe(rspecifier) is None


def test_someones_own_script_is_not_fused(standard_names):
    Path("bin/splice-feats").unlink()
    script("bin/splice-feats", "cat")
    assert split_pipe(f"ark:cat a | {SPLICE} | {LDA} |").head == f"ark:cat a | {SPLICE} |"


def test_the_lattice_decoder_gets_our_likelihoods_and_its_failure_counts(system):
    command = "gmm-latgen-faster --beam=9 - 'cat G |' ark:feats.ark 'ark:|gzip >a b' <final.mdl"
    script("kaldi/latgen-faster-mapped", 'printf "%s\\n" "$@"; cp "${12}" seen.mdl; cat >likes')
    words = shell(command, ours(), Path("kaldi").absolute()).stdout.splitlines()
    assert "--beam=9.0" in words and words[12:15] == ["cat G |", "ark:-", "ark:|gzip >a b"]
    assert Path("seen.mdl").read_bytes() == Path("final.mdl").read_bytes()
    want = {key: system.model.gmm.log_likelihoods(x) for key, x in system.feats.items()}
    assert_same_tables(load("likes"), want)
    script("kaldi/latgen-faster-mapped", "exit 3")
    result = shell(command, ours(), Path("kaldi").absolute())
    assert result.returncode == 1 and "status 3" in result.stderr


# Writes a line for its lattices, and fails on its second batch with the status in `second`.
BATCH_DECODER = """
for word; do case $word in ark,t:-) form=ark,t ;; esac; done
n=$(ls | grep -c '^likes')
cat >likes$n
echo "words of batch $n" >&2
done=2 status=0
[ $n != 1 ] || done=0 status=$(cat second)
[ $status != 0 ] || echo "$form $n"
[ $n = 1 ] && [ -e silent ] && exit $status
echo "LOG (decoder) Done $done utterances, failed for $((2 - done))" >&2
echo "LOG (decoder) Overall log-likelihood per frame is -$n over $((done * 1000)) frames." >&2
exit $status
"""


def decode_in_batches(system, second):
    """Six utterances, two to a process."""
    frames = np.resize(next(iter(system.feats.values())), (1000, system.model.gmm.dim))
    write_table("ark:long.ark", {f"u{n}": frames for n in range(6)})
    Path("G").write_bytes(bytes(60_000))
    Path("second").write_text(str(second))
    script("kaldi/latgen-faster-mapped", BATCH_DECODER)
    command = "gmm-latgen-faster final.mdl G ark:long.ark 'ark,t:a b'"
    return shell(command, ours(), Path("kaldi").absolute())


def test_the_lattice_decoder_is_renewed_and_its_results_are_joined(system):
    result = decode_in_batches(system, second=1)  # that batch got no lattice
    assert result.returncode == 0, result.stderr
    assert [list(load(f"likes{n}")) for n in range(3)] == [["u0", "u1"], ["u2", "u3"], ["u4", "u5"]]
    assert Path("a b").read_text() == "ark,t 0\nark,t 2\n"
    assert re.findall("words of batch (.)", result.stderr) == ["0", "1", "2"]
    assert re.findall("Done .*", result.stderr) == ["Done 4 utterances, failed for 2"]
    assert re.findall("per frame is .*", result.stderr) == ["per frame is -1 over 4000 frames."]


@pytest.mark.parametrize("status, cause", [(255, "status 255"), (1, "accounting for 2")])
def test_a_lattice_decoder_that_breaks_later_leaves_no_lattices(system, status, cause):
    Path("silent").touch()
    result = decode_in_batches(system, second=status)
    assert result.returncode == 1 and cause in result.stderr and "batch 1" in result.stderr
    assert not Path("a b").exists()


WORDS_DECODER = """
cat >/dev/null
echo "$@" >>arguments
echo lattice
echo "u0 2 1 " >&2
echo "LOG (decoder) Done 2 utterances, failed for 0" >&2
"""


def decode_with_words(system, words, prefix=""):
    decode_in_batches(system, second=0)
    Path("words.txt").write_text(words)
    script("kaldi/latgen-faster-mapped", WORDS_DECODER)
    command = "gmm-latgen-faster --word-symbol-table=words.txt final.mdl G ark:long.ark ark:-"
    return shell(f"{prefix}{command}", ours(), Path("kaldi").absolute())


def test_the_word_table_is_not_read_again_by_each_process_of_the_decoder(system):
    result = decode_with_words(system, "<eps> 0\nYES 1\nNO 2\n")
    assert result.returncode == 0 and result.stderr.count("u0 NO YES \n") == 3
    assert "words.txt" not in Path("arguments").read_text()
    result = decode_with_words(system, "<eps> 0\nYES 1\n")
    assert result.returncode == 1 and "'words.txt' lacks the graph's word 2" in result.stderr


def test_the_lattice_decoder_needs_no_space_on_disk(system):
    Path("arguments").symlink_to("/dev/null")
    result = decode_with_words(system, "YES 1\nNO 2\n", "ulimit -f 0; ")
    assert (result.returncode, result.stdout) == (0, "lattice\n" * 3), result.stderr


def test_a_full_disk_under_the_lattices_is_named(system):
    decode_in_batches(system, second=0)
    script("kaldi/latgen-faster-mapped", "exec head -c 10000000 /dev/zero")
    command = "ulimit -f 1; gmm-latgen-faster final.mdl G ark:long.ark ark:lat"
    result = shell(command, ours(), Path("kaldi").absolute())
    assert result.returncode == 1 and "cannot write 'lat': File too large" in result.stderr


def both(command):
    """Run with OUT as `ours` and as `kaldis`; the result is the numbers in each log's totals."""
    totals = []
    for name, folders in (("ours", (ours(), kaldis())), ("kaldis", (kaldis(),))):
        log = succeed(command.replace("OUT", name), *folders)
        assert (f"({command.split()[0]})" in log) == (name == "ours")  # Kaldi's adds its version
        found = re.findall(r"Overall .*?(?:is|=) (\S+) over (\S+) frames", log)
        totals.append(np.array(sorted(found), float))
    np.testing.assert_allclose(*totals, rtol=1e-4)


@needs_kaldi
def test_a_stage_that_stops_ends_a_table_that_is_looked_up(system):
    Path("utt2spk").write_text(Path("utt2spk").read_text().replace("cy-1 cy\n", ""))
    command = f"{ALIGN} final.mdl ark:graphs {PIPE}"
    assert "ends here" in succeed(f"{command} ark:ours", ours(), kaldis())
    succeed(f"{command} ark:kaldis", kaldis())
    assert list(load("ours", "int-vector")) == list(load("kaldis", "int-vector"))
    command = f"gmm-acc-stats-ali final.mdl {PIPE} ark:ali.ark accs"  # which reads in order
    assert shell(command, kaldis()).returncode and shell(command, ours(), kaldis()).returncode


@needs_kaldi
@pytest.mark.parametrize("graphs", ["graphs", "graphs.txt"])
def test_kaldi_aligns_alike(system, graphs):
    both(f"{ALIGN} final.mdl ark:{graphs} {PIPE} ark:OUT ark,t:OUT.scores")
    assert_same_tables(load("ours", "int-vector"), load("kaldis", "int-vector"))
    got, want = (np.loadtxt(f"{name}.scores", usecols=1) for name in ("ours", "kaldis"))
    np.testing.assert_allclose(got, want, rtol=1e-5)


@needs_kaldi
@pytest.mark.parametrize(
    "command",
    [
        f"gmm-acc-stats-ali final.mdl {PIPE} ark:ali.ark OUT",
        f"gmm-acc-stats-twofeats final.mdl {PIPE} 'ark:cat feats.ark | add-deltas ark:- ark:- |' "
        "ark:post.ark OUT",
    ],
    ids=["ali", "twofeats"],
)
def test_kaldi_accumulates_alike(system, command):
    both(command)
    (got, our_bytes), (want, kaldis_bytes) = accumulators("ours"), accumulators("kaldis")
    assert our_bytes == kaldis_bytes
    for one, other in zip(got, want, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-4, atol=1e-3)


@needs_kaldi
def test_kaldi_gives_the_same_gaussian_posteriors(system):
    rng = np.random.default_rng(3)
    posteriors = {key: random_posteriors(rng, 300, 8) for key in system.feats}
    write_table(
        "ark:dense", {k: p._replace(ids=p.ids + 1) for k, p in posteriors.items()}, "posteriors"
    )
    both(f"gmm-post-to-gpost final.mdl {PIPE} ark:dense ark:OUT")
    got, want = (dict(TableReader(f"ark:{name}", GAUSS_POSTERIORS)) for name in ("ours", "kaldis"))
    assert list(got) == list(want)
    for key, post in want.items():
        np.testing.assert_array_equal(got[key].offsets, post.offsets)
        order = np.lexsort((post.pdfs, np.arange(300).repeat(np.diff(post.offsets))))
        np.testing.assert_array_equal(got[key].pdfs, post.pdfs[order])
        np.testing.assert_allclose(
            got[key].weights, post.weights.reshape(-1, 3)[order].ravel(), atol=1e-4
        )


@needs_kaldi
def test_kaldi_decodes_alike(system):
    arcs = []
    for pdf in range(30):  # a loop of phones, each a word
        after = pdf + 2 if pdf % 3 < 2 else 0
        arcs += [(pdf + 1, pdf + 1, 2 * pdf + 1, 0, 0.3), (pdf + 1, after, 2 * pdf + 2, 0, 1.0)]
        arcs += [(0, pdf + 1, 0, 1 + pdf // 3, 2.0)] if pdf % 3 == 0 else []
    write_object("HCLG.fst", FST, Graph.from_arcs(arcs, {0: 0.0}))
    options = "--acoustic-scale=0.5 --lattice-beam=3 --allow-partial=true"
    outputs = "'ark:| gzip >OUT.gz' ark:OUT.words ark:OUT"
    both(f"gmm-latgen-faster {options} 'cat final.mdl |' 'cat HCLG.fst |' {PIPE} {outputs}")
    for suffix in ("", ".words"):
        assert_same_tables(
            load(f"ours{suffix}", "int-vector"), load(f"kaldis{suffix}", "int-vector")
        )

    # With a graph in a file and lattices alone, several of Kaldi's processes share the work.
    with open("HCLG.fst", "ab") as graph:
        graph.write(bytes(50_000))  # the launcher leaves small graphs to Kaldi
    both(f"gmm-latgen-faster {options} final.mdl HCLG.fst {PIPE} 'ark:| gzip >OUT.gz'")
    Path("words.txt").write_text("".join(f"w{n} {n}\n" for n in range(11)))
    inputs = "final.mdl HCLG.fst ark:feats.ark"  # a pipe's log lines could cut into Kaldi's words
    command = f"gmm-latgen-faster --word-symbol-table=words.txt {options} {inputs}"
    got, want = (
        re.findall(r"(?m)^\S+ (?:w\d+ )+$", succeed(f"{command} ark:/dev/null", *folders))
        for folders in ([ours(), kaldis()], [kaldis()])
    )
    assert got == want and len(want) == 12
    succeed("lattice-best-path 'ark:gunzip -c ours.gz |' ark:/dev/null ark:joined", kaldis())
    succeed("lattice-best-path 'ark:gunzip -c kaldis.gz |' ark:/dev/null ark:whole", kaldis())
    assert sum(map(len, load("whole", "int-vector").values())) > 2000
    assert_same_tables(load("joined", "int-vector"), load("whole", "int-vector"))
