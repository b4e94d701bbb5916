from dataclasses import dataclass

from qfmllr import log
from qfmllr.cli.program import Topic, program
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.datadir import DataDir, write_lines
from qfmllr.io.kaldi.objects import LINE
from qfmllr.io.kaldi.readers import TableReader
from qfmllr.io.logs import LoggedWarning, read_warnings
from qfmllr.settings import Settings, setting
from qfmllr.tables.job import Job
from qfmllr.workflow.adaptation.acceptance import loses_too_much
from qfmllr.workflow.job_logs import commonest, lost_speakers, lost_utterances


@dataclass(frozen=True)
class Options(Settings):
    data: str = setting("", "Say which of this directory's utterances were lost.", metavar="DIR")
    from_audio: bool = setting(False, "The jobs read its audio, not its feats.scp.")
    kept: str = setting(
        "",
        "The keys in the jobs' output, one per line. [all that no warning names]",
        metavar="FILE",
    )
    skipped: str = setting("", "Write each lost key and its cause.", metavar="FILE")
    by_speaker: bool = setting(False, "Fail only for a whole speaker.")
    allow_loss: bool = setting(False, "Succeed however much was lost.")


def _report_losses(warnings: list[LoggedWarning], options: Options) -> None:
    data, kept = DataDir.read(options.data), None
    if options.kept:
        with TableReader(f"ark:{options.kept}", LINE) as table:
            kept = {key for key, _ in table}
    source = data.audio_table if options.from_audio else "feats.scp"
    lost = lost_utterances(data, source, kept, warnings)
    if not lost:
        return
    total, speakers = len({*data.utterances, *lost}), lost_speakers(data, lost)
    summary = f"lost {len(lost)} of {total} utterances"
    if speakers:
        summary += f", with all of {len(speakers)} speakers, such as '{speakers[0]}'"
    if options.skipped:
        write_lines(options.skipped, (f"{key}\t{why.cause}" for key, why in lost.items()))
    log.warning(summary + (f"; {options.skipped} lists them:" if options.skipped else ":"))
    for line in commonest(lost.values()):
        log.warning(line)
    share = 0.0 if options.by_speaker else len(lost) / total
    if loses_too_much(share, len(speakers)) and not options.allow_loss:
        raise QfmllrError(f"{summary}; fix the causes above, or give --allow-loss=true")


@program("LOG...", Topic.RECIPES, options=Options)
def main(job: Job, logs: list[str], options: Options) -> None:
    """Show the commonest warnings in the logs of a step's jobs, or what the jobs lost and why.

    With --data it fails if a whole speaker, or over a tenth of the utterances, was lost.
    """
    warnings = [warning for path in logs for warning in read_warnings(path)]
    if options.data:
        _report_losses(warnings, options)
    elif warnings:
        log.warning(f"the jobs' warnings, {len(warnings)} in all:")
        for line in commonest(warnings):
            log.warning(line)
