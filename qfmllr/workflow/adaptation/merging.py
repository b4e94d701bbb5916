"""merge-results: the job of some parts is opened again, and takes their speakers as finished."""

import os
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from qfmllr.errors import QfmllrError
from qfmllr.io.results.journal import PART_FILE, read_journal
from qfmllr.io.results.manifest import damaged_files
from qfmllr.tables.job import Job
from qfmllr.workflow.adaptation.acceptance import Acceptance
from qfmllr.workflow.adaptation.corpus_run import CorpusRun
from qfmllr.workflow.adaptation.options import AdaptOptions, CorpusOptions, PassOptions
from qfmllr.workflow.adaptation.output.fingerprint import KERNELS, PART, first_difference
from qfmllr.workflow.adaptation.output.record import SpeakerRecord
from qfmllr.workflow.search.options import SearchOptions
from qfmllr.workflow.system import SystemOptions


def _in_order(parts: Sequence[Path]) -> dict[Path, tuple[dict[str, Any], list[Any]]]:
    """Each part's journal. It is an error unless they are all the parts of one job, once each."""
    journals, by_number = {}, dict[int, Path]()
    for part in parts:
        if not (part / PART_FILE).is_file():
            raise QfmllrError(f"'{part}' is not a part: it is not from `qfmllr adapt --part`")
        if damaged := damaged_files(part):
            raise QfmllrError(f"'{part}' has lost or changed '{damaged[0]}'; run that part again")
        journals[part] = read_journal(part / PART_FILE)
        own, first = (journals[each][0]["fingerprint"] for each in (part, parts[0]))
        if name := first_difference(first, own, PART, KERNELS):
            raise QfmllrError(
                f"'{part}' is from another job than '{parts[0]}': they differ in {name}"
            )
        if (number := own[PART]) in by_number:
            raise QfmllrError(f"part {number} is given twice: '{by_number[number]}' and '{part}'")
        by_number[number] = part
    num_parts = journals[parts[0]][0]["command"][-1]["num_parts"]
    if missing := [str(number) for number in range(1, num_parts + 1) if number not in by_number]:
        raise QfmllrError(f"of {num_parts} parts, these are missing: {', '.join(missing)}")
    return {part: journals[part] for _, part in sorted(by_number.items())}


def merge_results(job: Job, parts: Sequence[str], out: str, limits: Acceptance) -> None:
    """It goes to the folder where the parts ran, as their paths may be relative to that."""
    journals, out = _in_order([Path(part).absolute() for part in parts]), os.path.abspath(out)
    first, (heading, _) = next(iter(journals.items()))
    folder, model, audio, job.binary, system, passes, search, corpus = heading["command"]
    given = {
        name: value for name, value in vars(limits).items() if value != getattr(Acceptance, name)
    }
    os.chdir(folder)
    options = AdaptOptions(
        SystemOptions(**system),
        PassOptions(**passes),
        SearchOptions(**search),
        CorpusOptions(**corpus | given | {"resume": False}),
    )
    with ExitStack() as stack:
        run = CorpusRun(stack, job, model, audio, out, options, list(map(str, journals)))
        if name := first_difference(run.heading["fingerprint"], heading["fingerprint"], KERNELS):
            raise QfmllrError(f"{name} changed after '{first}' was made; run the parts again")
        records = {
            part: list(map(SpeakerRecord.from_json, own)) for part, (_, (own,)) in journals.items()
        }
        speakers = sorted(record.row.speaker for own in records.values() for record in own)
        if speakers != sorted(run.speech.corpus.spk2utt):
            raise QfmllrError(
                "the parts found different groups of voices; run them on one kind of CPU"
            )
        with closing(run.open_results()) as results:
            merged = results.add_parts(records)
        run.finish(results, merged, None)
