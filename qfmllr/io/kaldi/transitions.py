"""The transition model's part of final.mdl. Its topology differs between text and binary."""

import numpy as np

from qfmllr.errors import FormatError
from qfmllr.io.kaldi.tokens import Decoder, Encoder
from qfmllr.model.transitions import HmmState, Topology, TransitionModel


def _read_binary_topology(decoder: Decoder) -> Topology:
    phones, entry_of = decoder.index_vector(), decoder.index_vector()
    count = decoder.integer()
    two_classes = count == -1
    entries = []
    for _ in range(decoder.integer() if two_classes else count):
        states = []
        for _ in range(decoder.count("states")):
            forward = decoder.integer()
            loop = decoder.integer() if two_classes else forward
            arcs = [(decoder.integer(), decoder.number()) for _ in range(decoder.count("arcs"))]
            states.append(HmmState(forward, loop, tuple(arcs)))
        entries.append(tuple(states))
    decoder.expect("</Topology>")
    if not all(
        0 < phone < len(entry_of) and 0 <= entry_of[phone] < len(entries) for phone in phones
    ):
        raise FormatError("the topology lists a phone that has no HMM")
    in_order = sorted(phones.tolist(), key=entry_of.__getitem__)
    return {phone: entries[entry_of[phone]] for phone in in_order}


def _read_text_state(decoder: Decoder) -> HmmState:
    forward = loop = -1
    arcs = []
    known = "<PdfClass>", "<ForwardPdfClass>", "<SelfLoopPdfClass>", "<Transition>", "</State>"
    while (token := decoder.expect(*known)) != "</State>":
        if token == "<Transition>":
            arcs.append((decoder.integer(), decoder.number()))
        elif token == "<SelfLoopPdfClass>":
            loop = decoder.integer()
        else:
            forward = loop = decoder.integer()
    return HmmState(forward, loop, tuple(arcs))


def _read_text_topology(decoder: Decoder) -> Topology:
    topology: Topology = {}
    while decoder.expect("<TopologyEntry>", "</Topology>") != "</Topology>":
        decoder.expect("<ForPhones>")
        phones: list[int] = []
        states: list[HmmState] = []
        while not decoder.next_is(b"<"):
            phones.append(decoder.integer())
        decoder.expect("</ForPhones>")
        while decoder.expect("<State>", "</TopologyEntry>") == "<State>":
            if decoder.integer() != len(states):
                raise FormatError("the topology's states are not numbered in order from 0")
            states.append(_read_text_state(decoder))
        topology.update(dict.fromkeys(phones, tuple(states)))
    return topology


def read_transitions(decoder: Decoder) -> TransitionModel:
    """What follows the token <TransitionModel>."""
    decoder.expect("<Topology>")
    topology = (_read_binary_topology if decoder.binary else _read_text_topology)(decoder)
    columns = (
        [0, 1, 2, 2] if decoder.expect("<Triples>", "<Tuples>") == "<Triples>" else [0, 1, 2, 3]
    )
    width = columns[-1] + 1
    tuples = decoder.integers(width * decoder.count("transition states", 20)).reshape(-1, width)
    decoder.expect("</Triples>", "</Tuples>")
    decoder.expect("<LogProbs>")
    log_probs = decoder.vector()
    decoder.expect("</LogProbs>")
    decoder.expect("</TransitionModel>")
    return TransitionModel(topology, tuples[:, columns], log_probs)


def _write_binary_topology(out: Encoder, topology: Topology, two_classes: bool) -> None:
    entries = list(dict.fromkeys(topology.values()))
    entry_of = np.full(max(topology) + 1, -1)
    entry_of[list(topology)] = [entries.index(states) for states in topology.values()]
    out.index_vector(np.array(sorted(topology)))
    out.index_vector(entry_of)
    out.integers(np.array([-1] * two_classes + [len(entries)]))
    for states in entries:
        out.integer(len(states))
        for state in states:
            out.integers(np.array([*state[: 1 + two_classes], len(state.arcs)]))
            for destination, probability in state.arcs:
                out.integer(destination)
                out.number(probability)


def _write_text_topology(out: Encoder, topology: Topology, two_classes: bool) -> None:
    for states in dict.fromkeys(topology.values()):
        phones = " ".join(str(phone) for phone in sorted(topology) if topology[phone] == states)
        lines = ["", "<TopologyEntry>", "<ForPhones>", phones, "</ForPhones>"]
        for index, (forward, loop, arcs) in enumerate(states):
            classes = f"<PdfClass> {forward} " if forward >= 0 else ""
            if classes and two_classes:
                classes = f"<ForwardPdfClass> {forward} <SelfLoopPdfClass> {loop} "
            moves = "".join(f"<Transition> {to} {probability:.9g} " for to, probability in arcs)
            lines.append(f"<State> {index} {classes}{moves}</State>")
        out.raw("\n".join([*lines, "</TopologyEntry>\n"]).encode())


def write_transitions(out: Encoder, transitions: TransitionModel) -> None:
    topology = transitions.topology
    two_classes = any(state[0] != state[1] for states in topology.values() for state in states)
    out.token("<TransitionModel>", "<Topology>")
    (_write_binary_topology if out.binary else _write_text_topology)(out, topology, two_classes)
    kind = "Tuples" if two_classes else "Triples"
    out.token("</Topology>", f"<{kind}>")
    out.integer(len(transitions.tuples))
    for row in transitions.tuples[:, : 3 + two_classes]:
        out.newline()
        out.integers(row)
    out.token(f"</{kind}>", "<LogProbs>")
    out.vector(transitions.log_probs)
    out.token("</LogProbs>", "</TransitionModel>")
    out.newline()
