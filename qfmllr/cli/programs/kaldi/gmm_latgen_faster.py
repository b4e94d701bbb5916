import shutil
from dataclasses import dataclass, fields

from qfmllr.cli.program import program
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.models import read_hmms
from qfmllr.io.kaldi.specifiers import is_table
from qfmllr.io.rereading import rereadable
from qfmllr.settings import Settings, flags_of, setting
from qfmllr.tables.features import read_features
from qfmllr.tables.job import Job
from qfmllr.workflow.drop_in.lattice_decoder import DECODER, make_lattices


@dataclass(frozen=True)
class Options(Settings):
    """The decoder's options. Only --prune-interval has another default."""

    beam: float = setting(16.0, "Keep paths within this cost of the best.")
    lattice_beam: float = setting(10.0, "The beam of the lattice.")
    max_active: int = setting(2**31 - 1, "Maximum number of states per frame.")
    min_active: int = setting(200, "Minimum number of states per frame.")
    acoustic_scale: float = setting(0.1, "Scale on log-likelihoods.")
    allow_partial: bool = setting(False, "Write a lattice even if no path ends in a final state.")
    determinize_lattice: bool = setting(True, "Keep only the best path for each word sequence.")
    minimize: bool = setting(False, "Push and minimise the lattice after determinisation.")
    max_mem: int = setting(50_000_000, "Bytes that determinisation may use.")
    # At Kaldi's 25, the decoder spends 40% of its time in going over the same links again.
    prune_interval: int = setting(200, "Frames between prunings; it trades memory for time.")
    word_symbol_table: str = setting("", "words.txt, to show the words in the log.", metavar="FILE")

    def search_flags(self) -> list[str]:
        """Every option but the word table, as the decoder takes it."""
        own = [declared for declared in fields(self) if declared.name != "word_symbol_table"]
        return [f"{flags_of(each)[0]}={str(getattr(self, each.name)).lower()}" for each in own]


@program("MODEL GRAPH FEATS LATTICES [WORDS] [ALI]", options=Options)
def main(
    job: Job, model: str, graph: str, feats: str, *outputs: str | None, options: Options
) -> None:
    """Generate lattices, by feeding our log-likelihoods to Kaldi's latgen-faster-mapped.

    This is qfmllr's stand-in for Kaldi's program, and is there only for Kaldi's scripts.
    """
    if not shutil.which(DECODER):
        raise QfmllrError(f"Kaldi's {DECODER} makes the lattices, and it is not on PATH")
    if is_table(graph) or graph in ("", "-") or not (kept := rereadable(model)):
        raise QfmllrError("graphs by utterance, or on standard input, need Kaldi's own program")
    gmm, _ = read_hmms(kept)
    utterances = read_features(job, feats, gmm.dim)
    likelihoods = ((key, gmm.log_likelihoods(frames)) for key, frames in utterances)
    tables, flags = [name or "" for name in outputs], options.search_flags()
    make_lattices(job, flags, options.word_symbol_table, kept, graph, likelihoods, tables)
