"""A system in a model directory, Kaldi's or ours, with the recipe around it."""

import os
import shutil
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from qfmllr import log
from qfmllr.asr.phone_graphs import listed_silence
from qfmllr.asr.transcripts import TranscriptGraphs
from qfmllr.errors import QfmllrError
from qfmllr.frontend.front_end import FrontEnd, read_front_end, with_recipes_pitch
from qfmllr.frontend.pipeline import Pipeline
from qfmllr.frontend.pitch import ONLINE_PROCESSING
from qfmllr.io.files import read_object
from qfmllr.io.front_end_record import RECORD, front_end_kind, record_line
from qfmllr.io.kaldi import recipe
from qfmllr.io.kaldi.config import read_options
from qfmllr.io.kaldi.lang import read_symbols
from qfmllr.io.kaldi.models import read_hmms
from qfmllr.io.kaldi.tree import read_tree
from qfmllr.io.language.lexicon import options_beside
from qfmllr.io.methods.fmllr_prior import FMLLR_PRIOR
from qfmllr.model.methods.fmllr_prior import FmllrPrior
from qfmllr.model.transitions import Model
from qfmllr.model.tree import Tree
from qfmllr.settings import option_name
from qfmllr.workflow.system.options import SystemOptions
from qfmllr.workflow.system.system import PRIOR_FILE, AcousticModels, OpenLexicon, System

_RECIPE_PITCH_COLUMNS = 3  # those of make_mfcc_pitch.sh
_PARTS = (
    *("tree", "phones.txt", "final.occs", "final.mat", "full.mat", "cmvn_opts", "delta_opts"),
    *("splice_opts", "splice.conf", "conf/splice.conf"),
    *("online_cmvn.conf", "conf/online_cmvn.conf", "global_cmvn.stats", ONLINE_PROCESSING),
)
_GRAPH_PARTS = (
    *("HCLG.fst", "words.txt", "phones.txt", "phones", "num_pdfs", "disambig_tid.int"),
    *("decode.conf", "lexicon.txt", "lexiconp_silprob.txt"),
)


def _copy(source: Path, target: Path) -> None:
    """A file or a folder, if it exists. Links are followed, and the copy is writable."""
    if source.is_dir():
        for path in source.iterdir():
            if path.name != "tmp":  # mkgraph.sh keeps large graphs there
                _copy(path, target / path.name)
    elif source.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, target)


class DirectorySystem(System):
    def __init__(self, path: str, options: SystemOptions):
        super().__init__(path, options)
        self.front_end_kind = front_end_kind(path)

    def _file(self, name: str) -> str | None:
        """A broken link counts as present, so that reading it is an error."""
        return f"{self.path}/{name}" if os.path.lexists(f"{self.path}/{name}") else None

    @cached_property
    def described_pipeline(self) -> Pipeline | None:
        """None if the directory says nothing about features."""
        return Pipeline.read(self.path)

    def alignment_model_file(self) -> str | None:
        """The model for unadapted features. prepare_online_decoding.sh writes final.oalimdl."""
        return self._file("final.oalimdl") or self._file("final.alimdl")

    def mfcc_config(self) -> str | None:
        return self.options.mfcc_config or recipe.find_config(self.path, "mfcc.conf")

    def _read_models(self) -> AcousticModels:
        gmm, transitions = read_hmms(f"{self.path}/final.mdl")
        models = AcousticModels(transitions, gmm, gmm)
        if name := self.alignment_model_file():
            return models.with_alignment_model(name, Model(*read_hmms(name)))
        return models

    def _read_pipeline(self) -> Pipeline:
        if self.described_pipeline is None:
            log.warning(
                f"'{self.path}' has no cmvn_opts, delta_opts or final.mat; as in Kaldi's scripts, "
                "the speaker's mean is removed and deltas are added"
            )
        return self.described_pipeline or Pipeline()

    def _read_front_end(self) -> FrontEnd | None:
        config = self.mfcc_config()
        return read_front_end(config, self.front_end_kind) if config else None

    def _read_phones(self) -> dict[str, int] | None:
        table = f"{self.path}/phones.txt"
        return read_symbols(table) if os.path.exists(table) else None

    def _pitch_config(self, cepstra: FrontEnd) -> str | None:
        """If the model takes pitch: the pitch.conf beside the mfcc.conf, or in the same places."""
        if not self.takes(cepstra.dim + (self.pipeline.num_pitch or _RECIPE_PITCH_COLUMNS)):
            return None
        if os.path.exists(beside := os.path.join(os.path.dirname(cepstra.source), "pitch.conf")):
            return beside
        if config := recipe.find_config(self.path, "pitch.conf"):
            return config
        raise QfmllrError(
            f"'{cepstra.source}' gives {self.misfit(cepstra.dim)}; if the model was trained with "
            "make_mfcc_pitch.sh, put its pitch.conf beside that file"
        )

    def _with_any_pitch(self, front_end: FrontEnd) -> FrontEnd:
        config = self._pitch_config(front_end)
        return (
            with_recipes_pitch(front_end, config, self._file(ONLINE_PROCESSING))
            if config
            else front_end
        )

    def checked_front_end(self) -> FrontEnd:
        """An online model of other features must not take the mfcc.conf of the recipe around it."""
        config = self._file("conf/online_decoding.conf")
        if config and (kind := read_options(config).get("feature-type", "mfcc")) != "mfcc":
            raise QfmllrError(
                f"'{config}' asks for {kind} features, but only MFCC can be computed from audio; "
                "make feats.scp with Kaldi"
            )
        return super().checked_front_end()

    def _read_tree(self) -> Tree:
        if name := self._file("tree"):
            return read_tree(name)
        try:
            return Tree.without_context(self.transitions)
        except QfmllrError as error:
            raise QfmllrError(
                f"'{self.path}': {error}; copy the file 'tree' from the directory in which "
                "final.mdl was trained, as prepare_online_decoding.sh leaves it there"
            ) from None

    def open_lexicon(self) -> OpenLexicon:
        tree = self._read_tree()
        lexicon, lang = self.options.lexicon, self.options.lang or recipe.find_lang(self.path)
        if lexicon:
            if not (self.phones or lang):
                raise QfmllrError(
                    f"'{self.path}' has no phones.txt to name its phones; "
                    "copy that of its data/lang"
                )
            phones = self.phones or read_symbols(f"{lang}/phones.txt")
            options = options_beside(lexicon)
            pause = listed_silence(*filter(None, [lang]), self.path, *self.graph_dirs())
            for name in (name for name, number in phones.items() if number == pause > 0):
                options = replace(options, silence_phone=name)
            graphs = TranscriptGraphs.from_lexicon(self.transitions, tree, lexicon, phones, options)
        elif lang:
            graphs = TranscriptGraphs.from_lang(self.transitions, tree, lang, self.phones)
        else:
            raise QfmllrError(
                f"there is no lexicon: no lang/ in '{self.path}' or data/lang in a recipe "
                f"around it; give {option_name('lang')} or {option_name('lexicon')}, "
                f"or decode with a finished {option_name('graph')}"
            )
        source = lexicon or str(lang)
        return OpenLexicon(graphs, source, self.silence_phones(source, graphs.phone_names))

    def stored_prior(self) -> tuple[str, FmllrPrior] | None:
        path = f"{self.path}/{PRIOR_FILE}"
        return (path, read_object(path, FMLLR_PRIOR)) if os.path.exists(path) else None

    def alignment_model_names(self) -> list[str]:
        return ["final.alimdl", *(["final.oalimdl"] if self._file("final.oalimdl") else [])]

    def copy_parts(self, folder: Path) -> None:
        """What was found in the recipe comes too, so that the copy works in any place."""
        for name in _PARTS:
            _copy(Path(self.path, name), folder / name)
        (folder / RECORD).write_text(record_line(self.front_end_kind) + "\n")
        if self.front_end:
            _copy(Path(self.front_end.source), folder / "mfcc.conf")
            if pitch := self._pitch_config(self.front_end):
                _copy(Path(pitch), folder / "pitch.conf")
        if lang := recipe.find_lang(self.path):
            _copy(Path(lang), folder / "lang")
        if len(graphs := recipe.find_graphs(self.path)) == 1:
            for name in _GRAPH_PARTS:
                _copy(Path(graphs[0], name), folder / "graph" / name)
