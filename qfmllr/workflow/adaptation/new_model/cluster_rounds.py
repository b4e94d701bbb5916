"""The rounds of `--write-model` as separate programs, which hand on their statistics in files."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qfmllr.errors import QfmllrError
from qfmllr.io.files import read_object
from qfmllr.io.methods.stats import POPULATION_STATS
from qfmllr.io.text import other_encoding
from qfmllr.model.stats.population import PopulationStats
from qfmllr.tables.job import Job
from qfmllr.workflow.adaptation.acceptance import Acceptance, loses_too_much, wrong_transcripts
from qfmllr.workflow.adaptation.corrections.opening import open_corrections
from qfmllr.workflow.adaptation.new_model.population import Population
from qfmllr.workflow.adaptation.options import AudioOptions, PassOptions
from qfmllr.workflow.adaptation.output.fingerprint import portable_fingerprint
from qfmllr.workflow.adaptation.speech import CorpusSpeech
from qfmllr.workflow.search.options import SearchOptions
from qfmllr.workflow.system import System, SystemOptions

OPTION_GROUPS = {  # of both programs
    "limits": Acceptance,
    "system": SystemOptions,
    "passes": PassOptions,
    "search": SearchOptions,
    "speech": AudioOptions,
}


class ClusterRounds:
    def __init__(self, job: Job, system: System, audio: str, groups: Mapping[str, Any]):
        """`groups` has the options, by their names in OPTION_GROUPS."""
        settings, self._limits = (
            (groups["passes"], groups["search"], groups["speech"]),
            groups["limits"],
        )
        with other_encoding(groups["speech"].encoding):
            speech = CorpusSpeech(job, system, audio, *settings)
            corrections = open_corrections(job, speech, groups["speech"].reference)
        self.population, self.speech = Population(speech, corrections), speech
        checksums = portable_fingerprint(system, speech.corpus, (system.options, *settings))
        self.inputs = np.array(checksums, np.float64)

    def read(self, path: str) -> PopulationStats:
        """A round's sum. It must be of this job's inputs, and pass the rules of `adapt`."""
        stats = read_object(path, POPULATION_STATS)
        if cause := stats.other_input(self.inputs):
            raise QfmllrError(
                f"'{path}' was gathered with {cause} than this job has; start again from round 1"
            )
        used, flagged, skipped, num_speakers = map(int, stats.tally)
        if used + skipped != (num_utterances := len(self.speech.corpus.segments)):
            raise QfmllrError(
                f"'{path}' is of {used + skipped} utterances, but the corpus has "
                f"{num_utterances}; is a part missing from the sum, or added twice?"
            )
        loss = wrong_transcripts(*map(int, stats.words))
        lost_speakers = len(self.speech.speakers) - num_speakers
        if loses_too_much(skipped / max(num_utterances, 1), lost_speakers):
            loss = (
                f"{skipped} of {num_utterances} utterances were lost, with {lost_speakers} whole "
                "speakers, as the jobs' logs explain"
            )
        if cause := self._limits.failure(loss, flagged, used):
            raise QfmllrError(f"'{path}': {cause}")
        return stats
