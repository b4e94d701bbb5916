from dataclasses import dataclass
from pathlib import Path

from qfmllr.cli.program import Topic, program
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.objects import LINE
from qfmllr.io.kaldi.readers import TableReader
from qfmllr.io.results.archive_names import at_present_place, through_links
from qfmllr.settings import Settings, setting
from qfmllr.tables.job import Job
from qfmllr.workflow.derived_data import as_adapted, read_with_jacobians, with_features


@dataclass(frozen=True)
class Options(Settings):
    speakers: str = setting("", "Keep the speakers that start this file's lines.", metavar="FILE")
    utterances: str = setting("", "Keep the utterances that start its lines.", metavar="FILE")
    num_speakers: int = setting(0, "Keep this many speakers, evenly spread; 0 is all.", low=0)
    per_speaker: int = setting(0, "Keep each speaker's first N utterances; 0 is all.", low=0)
    exclude: bool = setting(False, "Invert the choice of the other options.")
    split: int = setting(0, "Write up to N parts of whole speakers: OUT/1, OUT/2 ...", low=0)
    feats: str = setting("", "A new feats.scp; keep only what it has.", metavar="FILE")
    link_archives: bool = setting(
        False, "Name each archive of --feats by a link with its checksum, so stale scripts fail."
    )
    transforms: str = setting(
        "", "The transforms that --feats went through: OUT is marked adapted.", metavar="RSPEC"
    )


def _listed(job: Job, path: str, present: list[str]) -> list[str]:
    if not path:
        return present
    with TableReader(f"ark:{path}", LINE) as table:
        keys = {key for key, _ in table}
    if unknown := sorted(keys.difference(present)):
        job.suspect(f"'{path}': {len(unknown)} keys are not in utt2spk, such as '{unknown[0]}'")
    return [key for key in present if key in keys]


@program("DATA OUT", Topic.FEATURES, options=Options)
def main(job: Job, source: str, out: str, options: Options) -> None:
    """Copy a data directory, or some of its speakers or utterances.

    The copy is sorted and has a spk2utt. It points to the same audio and feature archives. If DATA
    is a folder of our features that was moved, the copy points to their new place; OUT may be DATA.
    """
    if options.transforms and not options.feats:
        raise QfmllrError("--transforms describes --feats, so give both")
    whole = read_with_jacobians(source)
    if options.feats:
        whole = with_features(whole, options.feats)
        if options.link_archives:
            whole.tables["feats.scp"] = through_links(whole.tables["feats.scp"])
    elif "feats.scp" in whole.tables:
        whole.tables["feats.scp"] = at_present_place(whole.tables["feats.scp"], Path(source))
    if options.transforms:
        whole = as_adapted(whole, options.transforms)
    data = whole.only(_listed(job, options.utterances, whole.utterances))
    speakers = [s for s in _listed(job, options.speakers, list(whole.spk2utt)) if s in data.spk2utt]
    if 0 < (count := options.num_speakers) < len(speakers):
        speakers = [speakers[(2 * n + 1) * len(speakers) // (2 * count)] for n in range(count)]
    kept = {u for s in speakers for u in data.spk2utt[s][: options.per_speaker or None]}
    data = whole.only(set(whole.utterances) - kept if options.exclude else kept)
    if not data.spk2utt:
        raise QfmllrError(f"nothing was done: no utterance of '{source}/utt2spk' is left")

    for name in ("feats.scp", data.audio_table):
        if (table := data.tables.get(name)) is not None:
            if lost := [u for u in data.utterances if u not in table]:
                job.suspect(f"'{source}/{name}' lacks {len(lost)} utterances, such as '{lost[0]}'")
            if lost := sorted(table.keys() - whole.utterances):
                job.suspect(f"'{source}/utt2spk' lacks {len(lost)} utterances, such as '{lost[0]}'")
            break
    if options.split:
        for number, part in enumerate(data.split(options.split), 1):
            part.write(f"{out}/{number}")
    else:
        data.write(out)
    job.totals(f"Kept {len(data.utterances)} utterances of {len(data.spk2utt)} speakers.")
