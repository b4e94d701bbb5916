"""The whole job from Python, for a corpus on disk."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

from qfmllr.api.inputs import PathLike, as_option_text, file_name
from qfmllr.errors import QfmllrError
from qfmllr.model.report import Report
from qfmllr.tables.job import Job
from qfmllr.workflow.adaptation import corpus_run
from qfmllr.workflow.adaptation.options import AdaptOptions, CorpusOptions, PassOptions
from qfmllr.workflow.search.options import SearchOptions
from qfmllr.workflow.system import SystemOptions


def given(**values: Any) -> dict[str, Any]:
    """Those that are not None, so that the others keep their defaults."""
    return {name: value for name, value in values.items() if value is not None}


def _files(**paths: PathLike | None) -> dict[str, Any]:
    return {name: file_name(path, name) for name, path in given(**paths).items()}


def system_options(
    silence_phones: Sequence[int] | None, prior_count: float | None, **paths: PathLike | None
) -> SystemOptions:
    listed = "" if silence_phones is None else as_option_text(silence_phones)
    return SystemOptions(silence_phones=listed, **_files(**paths), **given(prior_count=prior_count))


def pass_options(
    method: str | Sequence[str],
    passes: int | None,
    per_utterance: bool,
    cdf_strength: float | None,
    **paths: PathLike | None,
) -> PassOptions:
    names = ",".join(map(str, method)) if isinstance(method, list | tuple) else str(method)
    return PassOptions(
        names,
        per_utterance=per_utterance,
        **_files(**paths),
        **given(passes=passes, cdf_strength=cdf_strength),
    )


def adapt_corpus(
    model: PathLike,
    audio: PathLike,
    out: PathLike,
    *,
    write_model: PathLike | None = None,
    alignment_dir: PathLike | None = None,
    nj: int = 1,
    lang: PathLike | None = None,
    lexicon: PathLike | None = None,
    graph: PathLike | None = None,
    lm: PathLike | None = None,
    mfcc_config: PathLike | None = None,
    silence_phones: Sequence[int] | None = None,
    method: str | Sequence[str] = "qfmllr",
    cdf: PathLike | None = None,
    cdf_strength: float | None = None,
    ivector_extractor: PathLike | None = None,
    prior_count: float | None = None,
    prior: PathLike | None = None,
    passes: int | None = None,
    per_utterance: bool = False,
    acoustic_scale: float | None = None,
    beam: float | None = None,
    max_active: int | None = None,
    repair: bool = True,
    speakers: str = "auto",
    speaker_pattern: str | None = None,
    columns: str | Mapping[str, str] = "",
    tiers: str | None = None,
    encoding: str | None = None,
    channel: int | None = None,
    npy: bool = False,
    textgrid: bool = False,
    textgrid_names: str = "key",
    reference: PathLike | None = None,
    allow_loss: bool = False,
    max_flagged: float | None = None,
    resume: bool = False,
    num_threads: int = 1,
) -> Report:
    """Do what `qfmllr adapt MODEL AUDIO OUT` does, with its options and its log on standard error.

    model: a model directory, Kaldi's or ours, or an MFA model's zip, folder or hub name.
    audio: a Kaldi data directory, a folder of recordings, a table of them, or one recording.
    out: the folder for the adapted features, the alignments and the report.
    write_model: also write a model adapted to all the speakers: a folder, or an MFA model's zip.
    alignment_dir, nj: also write what Kaldi's align_fmllr.sh leaves, split for this many jobs.
    per_utterance: a transform for each utterance, not for each speaker.
    speakers: "auto" for those of the layout, or else "folder", "recording" or "one".
    speaker_pattern: a regular expression whose first group finds the speaker in a recording's path.
    columns: a table's columns by role, as {"text": "Wortlaut"} or "text=Wortlaut".
    tiers: a regular expression for the tiers that are speech, in TextGrids and ELAN's files.
    encoding: for transcripts, tables and lexicons that are not UTF-8 and have no byte-order mark.
    channel: of recordings that have several, from 0.
    npy: also write each utterance's features in out/npy.
    textgrid: also write each recording's words and phones in out/textgrids, for Praat.
    textgrid_names: "key", or "input" to write them with the recordings' own folders and names.
    reference: a folder of corrected TextGrids, to keep and to learn from.
    allow_loss: raise no error for a lost speaker or tenth of the audio, or for wrong transcripts.
    max_flagged: raise an error if more than this share of the utterances is flagged.
    resume: continue a run that was stopped.
    num_threads: how many threads to work in.

    `Adapter` describes the other parameters. The result has a row of report.tsv for each of its
    `.speakers`, their `.total`, and the dicts `.skipped`, `.flagged` and `.unknown_words`.
    `.corrected` has the rows of boundaries.tsv.
    """
    if not isinstance(num_threads, Integral) or num_threads < 1:
        raise QfmllrError(f"num_threads is {num_threads!r}; it must be an integer of at least 1")
    files = {"lang": lang, "lexicon": lexicon, "graph": graph, "mfcc_config": mfcc_config}
    limits = given(acoustic_scale=acoustic_scale, beam=beam, max_active=max_active)
    if isinstance(columns, Mapping):
        columns = ",".join(f"{role}={name or ''}" for role, name in columns.items())
    options = AdaptOptions(
        system_options(silence_phones, prior_count, prior=prior, lm=lm, **files),
        pass_options(
            method,
            passes,
            per_utterance,
            cdf_strength,
            cdf=cdf,
            ivector_extractor=ivector_extractor,
        ),
        SearchOptions(repair=repair, **limits),
        CorpusOptions(
            speakers=speakers,
            speaker_pattern=speaker_pattern or "",
            columns=str(columns or ""),
            tiers=tiers or "",
            encoding=str(encoding or ""),
            npy=npy,
            textgrid=textgrid,
            textgrid_names=textgrid_names,
            allow_loss=allow_loss,
            resume=resume,
            nj=nj,
            **_files(write_model=write_model, alignment_dir=alignment_dir, reference=reference),
            **given(channel=channel, max_flagged=max_flagged),
        ),
    )
    paths = file_name(model, "model"), file_name(audio, "audio"), file_name(out, "out")
    return corpus_run.adapt_corpus(Job(num_threads=num_threads), *paths, options)
