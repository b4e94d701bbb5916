"""The rounds of `--write-model` as separate programs, which hand on their statistics in files."""

from dataclasses import dataclass

import numpy as np

from qfmllr.errors import QfmllrError
from qfmllr.io.files import read_object
from qfmllr.io.methods.stats import POPULATION_STATS
from qfmllr.model.stats.population import PopulationStats
from qfmllr.settings import Settings, option_name, setting
from qfmllr.tables.job import Job
from qfmllr.workflow.adaptation.acceptance import too_many_flagged, wrong_transcripts
from qfmllr.workflow.adaptation.fingerprint import portable_fingerprint
from qfmllr.workflow.adaptation.options import AudioOptions, CorpusOptions, PassOptions
from qfmllr.workflow.adaptation.population import Population
from qfmllr.workflow.adaptation.speech import CorpusSpeech
from qfmllr.workflow.search.options import SearchOptions
from qfmllr.workflow.system import System


@dataclass(frozen=True)
class RoundLimits(Settings):
    heading = "When the statistics that are read make the job fail"

    allow_loss: bool = setting(
        False, "Succeed even if much speech was lost, or most transcripts do not fit."
    )
    max_flagged: float = setting(
        1.0, "Fail if more than this share of the utterances, from 0 to 1, is flagged.", low=0
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        CorpusOptions(max_flagged=self.max_flagged)  # it refuses what is not a share


class ClusterRounds:
    def __init__(
        self,
        job: Job,
        system: System,
        audio: str,
        passes: PassOptions,
        search: SearchOptions,
        options: AudioOptions,
    ):
        speech = CorpusSpeech(job, system, audio, search, options)
        self.population = Population(system, speech, passes)
        settings = system.options, passes, search, options
        self.inputs = np.array(portable_fingerprint(system, speech.corpus, settings), np.float64)

    def read(self, path: str, limits: RoundLimits) -> PopulationStats:
        """A round's sum. It must be of this job's inputs, and pass the rules of `adapt`."""
        stats = read_object(path, POPULATION_STATS)
        if cause := stats.other_input(self.inputs):
            raise QfmllrError(
                f"'{path}' was gathered with {cause} than this job has; start again from round 1"
            )
        if (cause := wrong_transcripts(*map(int, stats.words))) and not limits.allow_loss:
            raise QfmllrError(f"'{path}': {cause}; {option_name('allow_loss')} accepts that")
        used, flagged, *_ = map(int, stats.tally)
        if cause := too_many_flagged(flagged, used, limits.max_flagged):
            raise QfmllrError(f"'{path}': {cause}")
        return stats
