"""The tuned numbers of MAP and of `adapt --write-model`.

They were chosen under a SAT model of Mini LibriSpeech, on the development speakers of egs/adapt:
children and adults of speechocean762's training half, and 20 natives of LibriSpeech's test-clean.
"""

from dataclasses import dataclass

from qfmllr.adapt.map.options import ModelOptions


@dataclass(frozen=True)
class Tuning:
    # The update
    update: ModelOptions = ModelOptions(update_flags="mvw", tau=10.0, weight_tau=3.0)  # noqa: RUF009
    num_rounds: int = 3
    variance_tau_share: float = 1 / 3  # of mllr_tau; a variance transform has far fewer numbers
    least_variance: float = 0.1  # of the model's own; repeated frames would take it toward 0
    rough_share: float = 0.03  # of the frames, that a node needs in a model for the next round
    little_seconds: float = 30.0  # less speech hardly changes a model
    # Backing off from context. Each pair runs from no back-off to the full weight.
    back_off_weight: float = 0.5
    context_shares: tuple[float, float] = 0.95, 0.8
    slowness: tuple[float, float] = 1.15, 1.4
    speech_frames: tuple[float, float] = 1500, 3000
    back_off_variance_scale: float = 0.7
    back_off_prior_frames: float = 3.0  # of each pdf, so that a state without speech has a mean too
    # The weights of two and of three layers, the oldest first. Stored models are known by them.
    # They must be unequal, since any model has equal ones just after its Gaussians were split.
    layer_shares: tuple[tuple[float, ...], ...] = (0.4, 0.6), (0.2, 0.3, 0.5)
    # What a model needs to do without the old Gaussians
    least_speakers: int = 10  # so that two are held out
    least_step: float = 0.6
    voices_per_speaker: float = 0.7  # with fewer, the held-out voices were probably heard
    many_voices: float = 20.0  # enough for any number of speakers
    same_voice: float = 0.02  # the squared distance between the vectors of two speakers
    # The check
    held_out_one_in: int = 5  # speakers, or of a few speakers' utterances
    held_out_speakers: int = 5
    held_out_utterances: int = 12  # of each speaker
    loop_words: int = 100  # other transcripts fill the loop up to this; more only add search errors
    chance_deviations: float = 2.0


TUNING = Tuning()
