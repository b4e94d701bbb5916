"""The section on CDF matching."""

import shutil
from dataclasses import replace

from evidence import Claim, relative_gain, rows_of
from page import Section

PRINTED = {
    "baseline": 46.6,
    "sd-nl": 31.0,
    "si-nl": 36.1,
    "mllr": 31.6,
    "sd-nl-mllr": 24.5,
    "si-nl-mllr": 26.5,
    "mllr-twice": 29.8,
}
LABELS = {
    "baseline": "unadapted",
    "sd-nl": "SD-NL",
    "si-nl": "SI-NL",
    "mllr": "MLLR",
    "sd-nl-mllr": "SD-NL + MLLR",
    "si-nl-mllr": "SI-NL + MLLR",
    "mllr-twice": "two-pass MLLR",
    "half": "SI-NL at half strength, our default",
}
CHANNELS = {
    "hands-free": "**Hands-free.** Each speaker has one of Aachen's hands-free phones and rooms.",
    "noise": """**Steady noise**, pink and 15 dB below the speech. This condition was chosen after a
        look at the others.""",
    "given": "**The second channel** was given by `--phone-data`.",
    "clean": "**No change of channel.** Here a map should do no harm.",
}


def _claims(page: Section, channel: str) -> list[Claim]:
    run = page.run

    def pair(row: str, other: str) -> tuple[list[float], str, str]:
        return (
            [relative_gain(PRINTED[row], PRINTED[other])],
            f"{channel}-{row}",
            f"{channel}-{other}",
        )

    claims = [
        run.beats("SD-NL beats no adaptation", *pair("sd-nl", "baseline")),
        run.beats("SI-NL beats no adaptation", *pair("si-nl", "baseline")),
        run.matches("SD-NL is as good as MLLR", *pair("sd-nl", "mllr"), f"{channel}-baseline"),
        run.beats("SD-NL + MLLR beats two-pass MLLR", *pair("sd-nl-mllr", "mllr-twice")),
    ]
    is_main = channel == run.listed("channels")[0]
    return [replace(claim, text=f"{claim.text}: {channel}", is_main=is_main) for claim in claims]


def fill(page: Section) -> list[Claim]:
    run, channels = page.run, page.run.listed("channels")
    page.text(
        f"""Table 1. A third of each speaker's sentences are tested, and maps and transforms come
        from another third. The last third, on the model's own channel, is the reference of SD-NL
        (speaker-dependent). That of SI-NL (speaker-independent) is the training set. MLLR is one
        unsupervised {page.block_form} transform."""
    )
    if run.notes["handset"] == "true":
        handset = "Aachen's hand-held phones" if run.notes["rooms"] else "a handset without a room"
        page.text(
            f"""As in the paper, all speech goes through a telephone line at 8 kHz, and the model is
            retrained on {handset}. The phones have pink noise 30 dB below the speech."""
        )
    for channel in *channels, "clean":
        page.text(CHANNELS[channel])
        printed = {f"{channel}-{row}": rate for row, rate in PRINTED.items() if channel != "clean"}
        labels = {f"{channel}-{row}": label for row, label in LABELS.items()}
        page.systems(labels, printed, f"{channel}-baseline")
    page.text(
        """The next table compares each channel's cepstra with those of the same frames on the
        model's own channel. A map can restore their spread, but not their correlation."""
    )
    page.table(
        ["Channel", "Spread of c0", "Of the others", "Correlation of c0", "Of the others"],
        ([name, *rows_of(run.folder / f"{name}-baseline/mismatch.txt")[0]] for name in channels),
    )
    shutil.copyfile(
        run.folder / "figure1.png", page.image("figure1", "Matching the first cepstrum")
    )
    return [claim for channel in channels for claim in _claims(page, channel)]
