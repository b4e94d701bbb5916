"""The journal of `adapt`: which speakers are finished, so that --resume can go on after them."""

from typing import Any

from qfmllr import log
from qfmllr.errors import QfmllrError
from qfmllr.io.outputs import Output
from qfmllr.io.results.folders import JOURNAL, StagedFolder
from qfmllr.io.results.growing_files import GrowingFiles
from qfmllr.io.results.journal import journal_line, journal_start, read_journal
from qfmllr.settings import option_name
from qfmllr.workflow.adaptation.output.fingerprint import first_difference
from qfmllr.workflow.adaptation.output.record import SpeakerRecord


class Progress:
    def __init__(self, folder: StagedFolder, heading: dict[str, Any], resume: bool):
        """`heading` describes the job, and has its fingerprint."""
        self._folder, self._heading, self._was_asked_to_resume = folder, heading, resume
        self._journal, self._has_begun = GrowingFiles(folder.scratch, {}), False

    def take_finished(self) -> list[SpeakerRecord]:
        """The speakers that need not be done again."""
        folder, resume = self._folder, option_name("resume")
        if not folder.is_resumed:
            if folder.discard_stopped_runs():
                log.info(f"An earlier run was stopped; without {resume}, this one starts again.")
            elif self._was_asked_to_resume:
                log.info(f"No stopped run of '{folder.target}' was found, so this is a new run.")
            return []
        earlier, entries = read_journal(folder.scratch / JOURNAL)
        if name := first_difference(self._heading["fingerprint"], earlier["fingerprint"]):
            raise QfmllrError(
                f"cannot resume the stopped run of '{folder.target}', because {name} "
                f"changed; undo that, or leave out {resume} to start again"
            )
        with Output(str(folder.scratch / JOURNAL)) as journal:
            journal.write(kept := journal_start(self._heading, entries))
        self._journal, self._has_begun = GrowingFiles(folder.scratch, {JOURNAL: len(kept)}), True
        records = [SpeakerRecord.from_json(values) for entry in entries for values in entry]
        log.info(f"Resuming after the {len(records)} speakers that the stopped run finished.")
        return records

    def add(self, records: list[SpeakerRecord]) -> None:
        """Those of one group, which are finished together or not at all."""
        if not self._has_begun:
            self._journal.write_bytes(JOURNAL, journal_start(self._heading, []))
            self._has_begun = True
        self._journal.write_bytes(JOURNAL, journal_line(records))
        self._journal.flush()

    def close(self) -> None:
        self._journal.close()
