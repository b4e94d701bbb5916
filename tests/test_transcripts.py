"""Transcript graphs: against every path spelled out, against Kaldi's, and with wrong inputs."""

import contextlib
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from math import log
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import small_systems as small
from conftest import shared

from qfmllr.asr import hmm
from qfmllr.asr.hmm_tables import hmm_tables
from qfmllr.asr.intervals import PhoneSplitter, WordFinder, transcript_intervals
from qfmllr.asr.search import Beam, Scores, Search
from qfmllr.asr.transcripts import TranscriptGraphs
from qfmllr.asr.words import WordTally
from qfmllr.errors import QfmllrError
from qfmllr.io.files import write_object
from qfmllr.io.kaldi.fst import FST, read_fst
from qfmllr.io.kaldi.lang import read_symbols, write_lang
from qfmllr.io.kaldi.models import read_model, write_model
from qfmllr.io.kaldi.objects import INT_VECTOR
from qfmllr.io.kaldi.readers import TableReader
from qfmllr.io.kaldi.tree import parse_tree, read_tree
from qfmllr.io.kaldi.writers import TableWriter
from qfmllr.io.language.lexicon import read_lexicon
from qfmllr.kernels import transcript as kernel
from qfmllr.kernels.twins import transcript as twins
from qfmllr.model.graph import Graph
from qfmllr.model.lexicon import LexiconOptions
from qfmllr.model.transitions import Model

SYSTEMS = [
    (3, 1, "kaldi"),
    (3, 1, "mfa"),
    (2, 1, "chain"),
    (1, 0, "kaldi"),
    (2, 0, "backward"),
    (4, 1, "mfa"),
    (5, 2, "chain"),
    (3, 2, "silent-state"),
]
TRANSCRIPTS = ["", "a", "abc a", "gap zzz"]


def opened(system, folder, source="lexicon", numbers=4, **options):
    tree = parse_tree(system.tree, "tree")
    if source == "lang":
        lang = small.write_kaldi_lang(folder / "lang", numbers)
        return TranscriptGraphs.from_lang(system.model, tree, lang, small.PHONES, **options)
    path = small.write_dictionary(folder, numbers)
    return TranscriptGraphs.from_lexicon(system.model, tree, path, small.PHONES, **options)


def best_path(graph, scores):
    """Unpruned, with a score for each frame and transition-id; and its cost."""
    ids = scores.shape[1]
    own_pdfs = SimpleNamespace(pdf_of=np.arange(ids, dtype=np.int32), num_ids=ids - 1)
    path = Search(graph, own_pdfs, ids, 1.0).complete_path(Scores(None, scores), [Beam(1e9)])
    return path, path.graph_cost - path.log_likelihood


def random_scores(model, frames, seed=0):
    return np.random.default_rng(seed).standard_normal((frames, model.num_ids + 1), np.float32)


def phone_strings(words, numbers):
    """Every way to say the words, as (phones, cost, each word's first phone and its length)."""
    own = [[e for e in small.ENTRIES if e[0] == word] or small.ENTRIES[:1] for word in words]
    edges = small.SILPROB if numbers == 4 else {"<s>": 0.5, "</s>_s": 1, "</s>_n": 1}
    for entries, pauses in product(product(*own), product([0, 1], repeat=len(words) + 1)):
        phones, spans = [1] * pauses[0], []
        chance = edges["<s>"] if pauses[0] else 1 - edges["<s>"]
        for entry, before, after in zip(entries, pauses, pauses[1:], strict=False):
            said, pause, *factors = *entry[1 : 1 + numbers], *(1, 0.5, 1, 1)[numbers:]
            chance *= said * factors[not before] * (pause if after else 1 - pause)
            spans.append((len(phones), len(entry[-1].split())))
            phones += [small.PHONES[phone] for phone in entry[-1].split()] + [1] * after
        yield phones, -log(chance * edges["</s>_s" if pauses[-1] else "</s>_n"]), spans


def string_cost(system, phones, scores):
    """The best path through the HMMs of one string of phones, and the frame where each starts."""
    model, rows = system.model, system.model.tuples.tolist()
    padded = [0] * system.central + phones + [0] * system.width
    arrivals = {0: (0.0, [])}  # by the number of frames used
    for at, phone in enumerate(phones):
        window, states = padded[at : at + system.width], model.topology[phone]
        best = {(frame, 0): (cost, [*starts, frame]) for frame, (cost, starts) in arrivals.items()}
        for frame, state in product(range(len(scores)), range(len(states) - 1)):
            if (frame, state) not in best:
                continue
            (cost, starts), (forward, loop, arcs) = best[frame, state], states[state]
            if forward < 0:
                steps = [(frame, to, cost) for to, _ in arcs]
            else:
                row = rows.index([phone, state, *(system.pdf(window, c) for c in (forward, loop))])
                first = int(np.argmax(model.tuple_of[1:] == row)) + 1
                ids = {to: first + index for index, (to, _) in enumerate(arcs)}
                stay = ids.pop(state, None)
                leave = log(1 - np.exp(model.log_probs[stay])) if stay else 0
                steps = []
                for to, move in ids.items():
                    total = cost - scores[frame, move] - model.log_probs[move] + 0.9 * leave
                    steps.append((frame + 1, to, total))
                    for later in range(frame + 1, len(scores) if stay else 0):
                        total = total - scores[later, stay] - 0.1 * model.log_probs[stay]
                        steps.append((later + 1, to, total))
            for *place, total in steps:
                if total < best.get(tuple(place), (np.inf,))[0]:
                    best[tuple(place)] = total, starts
        arrivals = {frame: way for (frame, state), way in best.items() if state == len(states) - 1}
    return arrivals.get(len(scores), (np.inf, []))


@pytest.mark.parametrize("case", range(len(SYSTEMS)))
def test_the_best_path_is_the_best_of_all_strings_of_phones(case, tmp_path):
    system, numbers = small.random_system(*SYSTEMS[case]), (4, 1, 0)[case % 3]
    both = [opened(system, tmp_path, source, numbers) for source in ("lexicon", "lang")]
    for text in TRANSCRIPTS:
        scores = random_scores(system.model, 7 + 6 * len(text.split()))
        cost, starts, phones, spans = min(
            (cost + more, [*starts, len(scores)], phones, spans)
            for phones, more, spans in phone_strings(text.split(), numbers)
            for cost, starts in [string_cost(system, phones, scores)]
        )
        for graphs in both:
            graph = graphs.graph(graphs.words(text))
            assert graph.inputs.all()
            path, found = best_path(graph, scores)
            assert found == pytest.approx(cost, abs=1e-3)
            split = PhoneSplitter(system.model)(path.alignment)
            assert (split.labels.tolist(), [*split.starts, split.ends[-1]]) == (phones, starts)
            words = transcript_intervals(path.words, path.word_frames, len(scores))
            expected = [(i, starts[at], starts[at + n]) for i, (at, n) in enumerate(spans)]
            assert list(zip(*words, strict=True)) == expected


def kaldi(program, *words):
    found = list(Path(os.environ.get("KALDI_ROOT", "/nowhere"), "src").glob(f"*bin/{program}"))
    if not found:
        pytest.skip(f"KALDI_ROOT is not set, or has no {program}")
    return subprocess.run([found[0], *map(str, words)], check=True, capture_output=True).stdout


def compare_with_kaldi(graphs, tree, mdl, lang, texts, folder, scales=(1.0, 0.1)):
    """Equal best costs; and ali-to-phones splits our alignments as we do."""
    model, numbers = read_model(str(mdl)).transitions, read_symbols(f"{lang}/words.txt")
    transcripts = [graphs.words(text) for text in texts]
    lines = [[numbers[word.entry or graphs.stand_in] for word in words] for words in transcripts]
    with TableWriter(f"ark:{folder}/text", INT_VECTOR) as table:
        for key, line in enumerate(lines):
            table.write(str(key), np.array(line, np.int32))
    options = f"--transition-scale={scales[0]}", f"--self-loop-scale={scales[1]}"
    tables = f"ark:{folder}/text", f"ark:{folder}/fsts"
    kaldi("compile-train-graphs", *options, tree, mdl, f"{lang}/L.fst", *tables)
    expected = []
    with TableReader(tables[1], FST) as theirs, TableWriter(f"ark:{folder}/ali", INT_VECTOR) as ali:
        for words, (key, graph) in zip(transcripts, theirs, strict=True):
            scores = random_scores(model, 10 + 25 * len(words))
            path, cost = best_path(graphs.graph(words), scores)
            assert cost == pytest.approx(best_path(graph, scores)[1], abs=0.02)  # Kaldi quantises
            ali.write(key, path.alignment)
            phones, starts, ends = PhoneSplitter(model)(path.alignment)
            expected += [key, *map(str, np.column_stack([phones, ends - starts]).ravel())]
    lengths = kaldi("ali-to-phones", "--write-lengths", mdl, f"ark:{folder}/ali", "ark,t:-")
    assert lengths.decode().replace(";", "").split() == expected


@pytest.mark.parametrize("case", range(len(SYSTEMS) - 1))
def test_small_graphs_are_kaldis(case, tmp_path):
    system, scales = small.random_system(*SYSTEMS[case]), (0.7, 0.3) if case % 2 else (1.0, 0.1)
    options = dict(zip(("transition_scale", "self_loop_scale"), scales, strict=True))
    (tmp_path / "tree").write_bytes(system.tree)
    write_model(f"{tmp_path}/mdl", Model(hmm.flat_start(99, np.eye(2))[0], system.model))
    for source in ("lang", "lexicon"):
        graphs = opened(system, tmp_path, source, (4, 1, 0)[case % 3], **options)
        files = (tmp_path / name for name in ("tree", "mdl", "lang"))
        compare_with_kaldi(graphs, *files, ["", "a", "abc a zzz a abc"], tmp_path, scales)


@pytest.fixture(scope="module")
def ocean():
    root = shared("kaldi-reference/speechocean762")
    return SimpleNamespace(
        root=root,
        model=read_model(f"{root}/exp/sat/final.mdl").transitions,
        tree=read_tree(f"{root}/exp/sat/tree"),
        phones=read_symbols(f"{root}/exp/sat/phones.txt"),
    )


def test_a_real_systems_graphs_are_kaldis(ocean, tmp_path):
    lang, lexicon = f"{ocean.root}/data/lang", f"{ocean.root}/data/local/dict/lexicon.txt"
    files = f"{ocean.root}/exp/sat/tree", f"{ocean.root}/exp/sat/final.mdl", lang
    texts = ["Mark is going to see the elephant.", "A", "I read a xyzzy", ""]
    for graphs in (
        TranscriptGraphs.from_lang(ocean.model, ocean.tree, lang, ocean.phones),
        TranscriptGraphs.from_lexicon(ocean.model, ocean.tree, lexicon, ocean.phones),
    ):
        compare_with_kaldi(graphs, *files, texts, tmp_path)


def test_words_are_found_again_from_their_phones(ocean, tmp_path):
    """Where labels are displaced, either of Kaldi's files gives the times that ours give."""
    lang = f"{ocean.root}/data/lang"
    graphs = TranscriptGraphs.from_lang(ocean.model, ocean.tree, lang)
    words = graphs.words("I THINK A LITTLE <UNK> IS GOING HOME")
    numbers = [read_symbols(f"{lang}/words.txt")[word.entry] for word in words]
    path, _ = best_path(graphs.graph(words), random_scores(ocean.model, 200))
    _, *exact = transcript_intervals(path.words, path.word_frames, 200)
    (tmp_path / "phones").mkdir()
    with pytest.raises(QfmllrError, match="times of decoded words cannot be found"):
        WordFinder(str(tmp_path))
    (tmp_path / "phones/align_lexicon.int").symlink_to(f"{lang}/phones/align_lexicon.int")
    split = PhoneSplitter(ocean.model)
    for finder in (WordFinder("nowhere", lang), WordFinder(str(tmp_path))):
        np.testing.assert_array_equal(finder(split(path.alignment), numbers), [numbers, *exact])
        cut = exact[0][2] + 2
        partial = finder(split(path.alignment[:cut]), numbers[:4], complete=False)
        np.testing.assert_array_equal(partial, [numbers[:3], exact[0][:3], [*exact[1][:2], cut]])
        with pytest.raises(QfmllrError, match="do not fit their phones"):
            finder(split(path.alignment), numbers[:-1])


def test_phones_of_kaldis_alignments(reference):
    model = read_model(f"{reference}/an4/sat.mdl").transitions
    with TableReader(f"ark:{reference}/expected/ali.phones.ark", INT_VECTOR) as table:
        expected = dict(table)
    with TableReader(f"ark:{reference}/an4/ali.ark", INT_VECTOR) as table:
        for key, alignment in table:
            phones, starts, ends = PhoneSplitter(model)(alignment)
            np.testing.assert_array_equal(np.repeat(phones, ends - starts), expected[key])


def test_phones_where_self_loops_come_first():
    _, model = hmm.flat_start(1, np.eye(2))
    split = PhoneSplitter(model)
    assert split(np.array([2, 1, 4, 6, 5, 2, 4, 6])).starts.tolist() == [0, 5]
    assert split(np.array([2, 4, 5, 6, 1, 2, 4, 6])).starts.tolist() == [0, 4]
    assert len(split(np.array([])).labels) == 0


def test_our_own_lang_needs_no_tree(tmp_path):
    lexicon = read_lexicon(small.write_dictionary(tmp_path, 1))
    write_lang(lang := f"{tmp_path}/lang", lexicon)
    _, model = hmm.flat_start(5, np.eye(2))
    graphs = TranscriptGraphs.from_lang(model, None, lang)
    spoken = [lexicon.phones[phone] for phone in ["SIL", "b", "a", "c", "SIL", "spn"]]
    pdfs = np.add.outer(3 * np.array(spoken) - 3, [0, 1, 2]).ravel()
    scores = (99 * (pdfs[:, None] == model.pdf_of) - 99).astype("f")
    path, cost = best_path(graphs.graph(graphs.words("A abc, what?")), scores)
    assert cost == pytest.approx(-log(0.5**4 * 0.4 * 0.7) - 0.1 * 18 * log(0.25), abs=1e-4)
    numbers = [lexicon.words[word] for word in ("a", "abc", "<unk>")]
    for found in (
        transcript_intervals(path.words, path.word_frames, 18),
        WordFinder(lang)(PhoneSplitter(model)(path.alignment), numbers),
    ):
        assert (found.starts.tolist(), found.ends.tolist()) == ([3, 6, 15], [6, 12, 18])


def test_graphs_are_small_and_grow_with_the_words(tmp_path):
    """Silence has no context here, so each pause is one copy of its 7 moves."""
    graphs = opened(small.random_system(3, 1, "kaldi"), tmp_path)
    once, *more = (graphs.graph(graphs.words("abc gap a " * n)) for n in (1, 2, 1001))
    assert more[1].num_states - once.num_states == 1000 * (more[0].num_states - once.num_states)
    assert len(np.unique(once.targets[once.outputs == twins.PAUSE])) == 4 * 2
    monophones = opened(small.random_system(1, 0, "kaldi"), tmp_path, "lang", 0)
    assert monophones.graph(monophones.words("abc")).num_states == 1 + 2 * 7 + 3 * 3


def test_threads_share_one_object(tmp_path):
    system, texts = small.random_system(3, 1, "mfa"), [f"Abc, x{n} a" for n in range(200)]
    alone, together = opened(system, tmp_path), opened(system, tmp_path)
    expected = alone.graph(alone.words(texts[0])).arcs
    with ThreadPoolExecutor(4) as pool:
        for graph in pool.map(lambda text: together.graph(together.words(text)), texts):
            np.testing.assert_array_equal(graph.arcs, expected)


def test_mfas_settings(tmp_path):
    meta = {"initial_silence_probability": 0.8, "final_silence_correction": 2.0}
    meta |= {"final_non_silence_correction": 0.25, "silence_probability": None}
    options = LexiconOptions.of_mfa(meta)
    assert options == LexiconOptions(0.5, 0.8, 1.0, 0.25, 0.01)
    graphs = opened(
        small.random_system(3, 1, "chain"), tmp_path, options=options, self_loop_scale=0
    )
    graph = graphs.graph([])
    assert graph.finals[0] == pytest.approx(-log(0.2 * 0.25))
    assert (graph.costs[0], graph.finals[1]) == pytest.approx((-log(0.8), 0), abs=1e-6)
    with pytest.raises(QfmllrError, match="from 0 to 1"):
        LexiconOptions.of_mfa({"silence_probability": 2})


def test_unusable_entries_and_unknown_words_are_counted(tmp_path):
    system, path = small.random_system(3, 1, "chain"), tmp_path / "dict"
    path.write_text("a a\na q\nb b\nc c\ncc c c\nquiz q z\nmute\n")
    tree = parse_tree(system.tree, "tree")
    graphs = TranscriptGraphs.from_lexicon(system.model, tree, str(path), small.PHONES)
    (tally := WordTally()).add(words := graphs.words("a quiz"))
    path_found, _ = best_path(graphs.graph(words), random_scores(system.model, 2))
    assert system.model.phone_of[path_found.alignment].tolist() == [3, 2]
    skipped, unknown = graphs.warnings(tally)
    assert "3 entries were skipped" in skipped and "'q', 'z'" in skipped and "line 7" in skipped
    assert "1 of 2 words" in unknown and "became spn" in unknown

    phones = {name.replace("spn", "d"): number for name, number in small.PHONES.items()}
    graphs = TranscriptGraphs.from_lexicon(system.model, tree, str(path), phones)
    with pytest.raises(QfmllrError, match="lacks the word 'Quiz'"):
        graphs.graph(graphs.words("a Quiz!"))


def test_what_is_not_the_models_is_refused(tmp_path):
    system, other = (small.random_system(3, 1, kind) for kind in ("kaldi", "chain"))
    model, tree = system.model, parse_tree(system.tree, "tree")
    lang, swapped = small.write_kaldi_lang(tmp_path / "lang"), small.PHONES | {"a": 4, "b": 3}
    (tmp_path / "stressed").write_text("a A1\nb B A0\nc c\n")
    (tmp_path / "empty").write_text(";;; nothing\n")
    from_lang, from_lexicon = TranscriptGraphs.from_lang, TranscriptGraphs.from_lexicon
    for cause, opener, *arguments in [
        ("needs its tree", from_lang, model, None, lang),
        ("the tree has 34 pdfs", from_lang, model, parse_tree(other.tree, ""), lang),
        ("not this model's", from_lang, model, tree._replace(central=0), lang),
        ("differs from the model's", from_lang, model, tree, lang, swapped),
        ("5 phones, but the model has 2", from_lang, hmm.flat_start(2, np.eye(2))[1], None, lang),
        ("not a language directory", from_lang, model, tree, str(tmp_path)),
        (
            "not a lexicon for this model.*'A0'",
            from_lexicon,
            model,
            tree,
            f"{tmp_path}/stressed",
            swapped,
        ),
        ("has no words", from_lexicon, model, tree, f"{tmp_path}/empty", swapped),
        ("does not number", from_lexicon, model, tree, "", small.PHONES | {"a": 9}),
    ]:
        with pytest.raises(QfmllrError, match=cause):
            opener(*arguments)
    graphs = from_lang(model, tree, lang)
    with pytest.raises(QfmllrError, match="no pronunciation for 'mute'"):
        graphs.graph(graphs.words("a mute a"))
    write_object(f"{lang}/L.fst", FST, Graph.from_arcs([(0, 0, 3, 99, 0)], {0: 0}))
    with pytest.raises(QfmllrError, match="has word 99"):
        from_lang(model, tree, lang)


def test_a_lexicon_fst_of_any_shape(tmp_path):
    """Unsorted arcs, a word's label on an epsilon, and a loop of phones, as with --unk-fst."""
    system, lang = small.random_system(3, 1, "chain"), small.write_kaldi_lang(tmp_path / "lang")
    arcs = [(0, 0, 3, 2, 9.0 - n) for n in range(9)] + [(0, 0, 4, 3, 0)] * 9 + [(0, 1, 0, 1, 0)]
    arcs += [(1, 2, 4, 0, 0), (1, 2, 5, 0, 0), (2, 1, 0, 0, 0), (2, 0, 0, 0, 0)]
    write_object(f"{lang}/L.fst", FST, Graph.from_arcs(arcs, {0: 0}))
    graphs = TranscriptGraphs.from_lang(system.model, parse_tree(system.tree, ""), lang, None, 0, 0)
    phones = np.array([3, 4, 5, 4, 3])
    scores = (99 * (phones[:, None] == system.model.phone_of) - 99).astype("f")
    path, cost = best_path(graphs.graph(graphs.words("a what a")), scores)
    assert (cost, path.word_frames.tolist()) == (2, [0, 1, 4])


def test_kaldifst_is_not_imported():
    code = "import sys, qfmllr.asr.transcripts, qfmllr.asr.intervals; print(*sys.modules)"
    assert b"kaldifst" not in subprocess.check_output([sys.executable, "-c", code])


@pytest.mark.skipif(not kernel.native, reason="the kernels are not compiled")
class TestKernel:
    @pytest.fixture
    def lexicon(self, tmp_path):
        return read_fst(small.write_kaldi_lang(tmp_path / "lang") + "/L.fst")[1:]

    @pytest.mark.parametrize("shape", SYSTEMS)
    def test_it_equals_its_twin(self, shape, lexicon):
        system, words = small.random_system(*shape), np.array([3, 2, 2, 4, 1], np.int32)
        tables = parse_tree(system.tree, "tree"), hmm_tables(system.model, 1.0, 0.1)
        phones = kernel.compose(lexicon, 0, words, 1)
        ours = *phones, *kernel.expand(phones, *tables)
        theirs = *twins.compose(lexicon, 0, words, 1), *twins.expand(phones, *tables)
        for fast, slow in zip(ours, theirs, strict=True):
            np.testing.assert_array_equal(fast, slow)

    def test_a_negative_cycle_of_epsilons_is_reported(self):
        system = small.random_system(1, 0, "chain")
        tables = parse_tree(system.tree, "tree"), hmm_tables(system.model, 1.0, 0.1)
        cycle = Graph.from_arcs([(0, 0, 0, 0, -1.0)], {0: 0})[1:]
        assert kernel.expand(cycle, *tables) == twins.EPSILON_CYCLE

    def test_damaged_arrays_do_no_harm(self, lexicon):
        rng, system = np.random.default_rng(0), small.random_system(3, 1, "mfa")
        tree, hmms = parse_tree(system.tree, "tree"), hmm_tables(system.model, 1.0, 0.1)
        words = np.array([3, 2, 4], np.int32)
        arrays = [*lexicon, *kernel.compose(lexicon, 0, words, 1), *tree[2:], *hmms]
        for _ in range(10 * int(os.environ.get("QFMLLR_FUZZ_CASES", 50))):
            a = [array.copy() for array in arrays]
            flat = a[rng.integers(len(a))].reshape(-1)
            values = np.array([-(2**31), -2, -1, 0, 1, 2, 7, 99, 2**31 - 1])
            flat[rng.integers(len(flat))] = rng.choice(values).astype(flat.dtype)
            with contextlib.suppress(ValueError):  # any other exception fails the test
                kernel.compose(a[:3], 0, words, 1)
                made = kernel.expand(a[3:6], (3, 1, *a[6:9]), a[9:])
                assert isinstance(made, int) or made[1][:, 3].max(initial=0) < len(made[2])
