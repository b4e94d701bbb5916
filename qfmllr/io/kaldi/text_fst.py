"""FSTs in Kaldi's tables, which may be text: a line for each arc or final state, then a blank."""

from qfmllr.errors import FormatError
from qfmllr.io.kaldi.fst import FST
from qfmllr.io.kaldi.tokens import Codec, Decoder, shown
from qfmllr.model.graph import Graph

_LARGEST_STATE = 1 << 26


def _read_text(decoder: Decoder) -> Graph:
    """Arcs are `source target input output [cost]`, and final states `state [cost]`."""
    source = decoder.source
    arcs: list[tuple[int, int, int, int, float]] = []
    finals: dict[int, float] = {}
    start = -1
    source.line()  # the rest of the key's line
    while True:
        if source.peek(1) == b"\n" and source.data[source.at - 1 : source.at] == b"\r":
            source.take(1)
        if not (fields := source.line().split()):
            break
        count = 1 if len(fields) <= 2 else 4
        try:
            numbers = [int(field) for field in fields[:count]]
            (cost,) = [float(field) for field in fields[count:]] or [0.0]
        except ValueError:
            numbers, cost = [], 0.0
        if len(numbers) != count or not 0 <= min(numbers) <= max(numbers) < _LARGEST_STATE:
            raise FormatError(f"expected an arc or a final state, found {shown(b' '.join(fields))}")
        if not cost > -float("inf"):
            raise FormatError("a cost in the FST is NaN or minus infinity")
        start = numbers[0] if start < 0 else start
        if count == 1:
            finals[numbers[0]] = cost
        else:
            arcs.append((numbers[0], numbers[1], numbers[2], numbers[3], cost))
    return Graph.from_arcs(arcs, finals or {0: float("inf")})._replace(start=start)


def _read(decoder: Decoder) -> Graph:
    return _read_text(decoder) if decoder.source.peek(1).isspace() else FST.read(decoder)


TEXT_OR_BINARY_FST: Codec[Graph] = Codec(FST.name, _read, FST.write)
