"""Small random context-dependent systems: a tree, a transition model, a lexicon and a data/lang."""

from itertools import product
from math import log
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from qfmllr.io.files import write_object
from qfmllr.io.kaldi.fst import FST
from qfmllr.model.graph import Graph
from qfmllr.model.transitions import HmmState, TransitionModel

PHONES = {"<eps>": 0, "sil": 1, "spn": 2, "a": 3, "b": 4, "c": 5, "#0": 6}
# word, probability, that of a pause after it, factors after silence and after speech, phones
ENTRIES = [
    ("<unk>", 1.0, 0.5, 1.0, 1.0, "spn"),
    ("a", 1.0, 0.2, 1.3, 0.9, "a"),
    ("a", 0.4, 0.1, 0.6, 1.1, "b"),
    ("abc", 1.0, 0.3, 0.8, 1.2, "a b c"),
    ("abc", 0.7, 0.6, 1.5, 0.7, "a c"),
    ("gap", 1.0, 0.4, 1.1, 0.8, "c sil a sil"),
]
SILPROB = {"<s>": 0.7, "</s>_s": 1.4, "</s>_n": 0.6, "overall": 0.3}


def hmm(*states):
    """From each state's (forward class, self-loop class, destinations)."""
    rows = [HmmState(f, s, tuple((to, 1 / len(tos)) for to in tos)) for f, s, tos in states]
    return (*rows, HmmState(-1, -1, ()))


BAKIS = hmm((0, 0, [0, 1]), (1, 1, [1, 2]), (2, 2, [2, 3]))
ERGODIC = hmm((0, 0, [0, 1, 2]), (1, 1, [1, 2, 3]), (2, 2, [1, 2, 3]), (3, 3, [3, 4]))
TOPOLOGIES = {  # for silences, and for other phones
    "kaldi": (ERGODIC, BAKIS),
    "mfa": (ERGODIC, hmm((0, 0, [1, 2, 3]), (1, 1, [1, 2]), (2, 2, [3]))),
    "chain": (hmm((0, 1, [0, 1])),) * 2,
    "backward": (BAKIS, hmm((0, 0, [1, 0]), (1, 1, [0, 1, 2]))),
    "silent-state": (BAKIS, hmm((0, 0, [0, 1]), (-1, -1, [2, 3]), (1, 1, [2, 3]), (2, 2, [3, 4]))),
}


def random_node(rng, keys, depth, leaves):
    """A pdf, or (key, values, yes, no)."""
    if depth == 0:
        leaves.append(len(leaves))
        return leaves[-1]
    values = sorted(rng.choice(6, 3, replace=False).tolist())
    return int(rng.choice(keys)), values, *(random_node(rng, keys, depth - 1, leaves) for _ in "yn")


def node_text(node):
    if isinstance(node, int):
        return f"CE {node}"
    key, values, yes, no = node
    return f"SE {key} [ {' '.join(map(str, values))} ]\n{{ {node_text(yes)} {node_text(no)} }}"


def random_system(width, central, kind):
    """`pdf(window, pdf_class)` answers as the tree does, without the package's code."""
    rng, leaves = np.random.default_rng(0), []
    topology = {phone: TOPOLOGIES[kind][phone > 2] for phone in range(1, 6)}
    keys = [key for key in range(width) if key != central]
    roots = {
        phone: [
            random_node(rng, keys, 2 * bool(keys and phone > 1), leaves)
            for _ in range(1 + max(max(state[:2]) for state in states))
        ]
        for phone, states in topology.items()
    }

    def pdf(window, pdf_class):
        node = roots[window[central]][pdf_class]
        while not isinstance(node, int):
            node = node[2] if window[node[0]] in node[1] else node[3]
        return node

    tables = (f"TE -1 {len(own)} ( {' '.join(map(node_text, own))} )" for own in roots.values())
    tree = f"ContextDependency {width} {central} ToPdf TE {central} 6 ( NULL {' '.join(tables)} )"
    tuples = {
        (window[central], index, pdf(window, state[0]), pdf(window, state[1]))
        for window in product(range(6), repeat=width)
        for index, state in enumerate(topology.get(window[central], ()))
        if state.forward_class >= 0
    }
    model = TransitionModel(topology, np.array(sorted(tuples)))
    shares = rng.uniform(0.1, 1, model.num_ids)
    shares /= np.bincount(model.tuple_of[1:], shares)[model.tuple_of[1:]]
    model = TransitionModel(topology, model.tuples, np.append(0, np.log(shares)))
    tree = f"{tree}\nEndContextDependency ".encode()
    return SimpleNamespace(model=model, tree=tree, pdf=pdf, width=width, central=central)


def write_dictionary(folder, numbers=4):
    """The entries with their first `numbers` numbers, under the name that Kaldi gives them."""
    name = {0: "lexicon.txt", 1: "lexiconp.txt", 4: "lexiconp_silprob.txt"}[numbers]
    lines = [" ".join(map(str, [*entry[: 1 + numbers], entry[-1]])) for entry in ENTRIES]
    Path(folder, name).write_text("\n".join(lines) + "\n")
    Path(folder, "silprob.txt").write_text("".join(f"{k} {v}\n" for k, v in SILPROB.items()))
    return f"{folder}/{name}"


def write_kaldi_lang(folder, numbers=4):
    """A data/lang whose L.fst has the shape that prepare_lang.sh gives it for such a lexicon."""
    words = {word: n for n, word in enumerate(["<eps>", "<unk>", "a", "abc", "gap", "#0", "mute"])}
    half, states = log(2), 3
    if numbers == 4:
        arcs = [(0, 1, 0, 0, -log(1 - SILPROB["<s>"])), (0, 2, 1, 0, -log(SILPROB["<s>"]))]
        finals = {1: -log(SILPROB["</s>_n"]), 2: -log(SILPROB["</s>_s"])}
    else:
        arcs, finals = [(0, 1, 0, 0, half), (0, 2, 0, 0, half), (2, 1, 1, 0, 0)], {1: 0}
    for word, chance, pause, after_silence, after_speech, spoken in ENTRIES:
        phones, label = [PHONES[phone] for phone in spoken.split()], words[word]
        sources = {1: -log(chance) if numbers else 0}
        ends = [(1, phones[-1], half), (2, phones.pop(), half)] if numbers < 4 else None
        if numbers == 4:
            sources = {1: -log(chance * after_speech), 2: -log(chance * after_silence)}
            ends = [(1, 0, -log(1 - pause)), (2, 1, -log(pause))]
        for phone in phones:
            arcs += [(source, states, phone, label, cost) for source, cost in sources.items()]
            sources, label, states = {states: 0}, 0, states + 1
        ((source, cost),) = sources.items()
        arcs += [(source, end, phone, label, cost + more) for end, phone, more in ends]
    Path(folder, "phones").mkdir(parents=True)
    write_object(f"{folder}/L.fst", FST, Graph.from_arcs(sorted(arcs, key=lambda a: a[3]), finals))
    for name, table in (("phones", PHONES), ("words", words)):
        Path(folder, f"{name}.txt").write_text("".join(f"{s} {n}\n" for s, n in table.items()))
    Path(folder, "oov.txt").write_text("<unk>\n")
    Path(folder, "phones/optional_silence.int").write_text("1\n")
    return str(folder)
