"""The section on CDF matching."""

import shutil

import channels
from evidence import Claim, relative_gain
from page import WER, Section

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
    "half": "SI-NL at half strength",
    "statics": "SI-NL, unmapped deltas",
    "retrained": "SI-NL, model retrained on matched speech",
    "c0": "SI-NL on c0 alone",
    "not-c0": "SI-NL on all but c0",
}
CHANNELS = {
    "mild": "A mild speakerphone",
    "harsh": "A harsh speakerphone",
    "noise": "Steady pink noise",
    "loud-noise": "Loud pink noise",
    "compression": "Level compression alone",
}
OTHER_CONDITIONS = {
    "babble": f"""The speech of {channels.BABBLE_TALKERS} training speakers at once,
        {channels.BABBLE_SNR:g} dB below the test speaker's.""",
    "given": "The second channel was given by `--phone-data`.",
    "clean": "With no change of channel, a map should do no harm.",
}
HANDSET = f"""As in the paper, the model is trained on a handset, and all the speech goes through a
    telephone line. The handset is `simulate-speakerphone {channels.as_flags(channels.HANDSET)}`,
    and "clean" means that channel. The model keeps its states: it is retrained in a single pass,
    and then has two passes of ordinary training."""


def _description(page: Section, channel: str) -> str:
    if channel in OTHER_CONDITIONS:
        return OTHER_CONDITIONS[channel]
    on_telephone = page.run.notes["handset"] == "true"
    flags = channels.as_flags(channels.channel(channel, on_telephone))
    if not flags:
        return f"""{CHANNELS[channel]}: `simulate-speakerphone` with its defaults. Its telephone
            band empties over a third of the model's mel filters, which mixes the cepstra."""
    return f"{CHANNELS[channel]}: `simulate-speakerphone {flags}`."


def _table(page: Section, channel: str, heading: str) -> None:
    run, rows = page.run, []
    for row, label in LABELS.items():
        if (name := f"{channel}-{row}") not in run.errors:
            continue
        printed = PRINTED.get(row, "") if f"{channel}-mllr" in run.errors else ""
        spreads = [
            f"{run.measured(name, file):.2f}" if (run.folder / name / file).exists() else ""
            for file in ("delta_spread", "c0_delta_spread")
        ]
        rows.append([label, printed, *page.cells(name, f"{channel}-baseline"), *spreads])
    page.heading(heading)
    page.text(_description(page, channel))
    header = ["System", "Paper: WER", "WER", "Errors", "Difference from unadapted"]
    page.table([*header, "Deltas", "Deltas of c0"], rows)


def _figures(page: Section, channel: str) -> None:
    run = page.run
    page.heading("Figure 1")
    page.text(f"All the adaptation sentences on the {channel} channel, against the training set.")
    image = page.image("figure1", "Matching the first cepstrum")
    shutil.copyfile(run.folder / "figure1.png", image)

    page.heading("Figure 2")
    before = run.errors[f"{channel}-baseline"]
    after = {LABELS[row]: run.errors[f"{channel}-{row}"] for row in ("sd-nl", "mllr", "sd-nl-mllr")}
    shown = (before > 0) & (run.words > 0)
    title = f"Each speaker's gain on the {channel} channel"
    with page.plot("figure2", title, f"unadapted {WER}", "relative gain, %") as axes:
        axes.axhline(0, color="grey", linewidth=1)
        for (label, errors), marker in zip(after.items(), "ox+", strict=True):
            gains = 100 * (1 - errors[shown] / before[shown])
            rates = 100 * before[shown] / run.words[shown]
            axes.plot(rates, gains, marker, fillstyle="none", label=label)
    worse = (f"{(errors > before).sum()} with {label}" for label, errors in after.items())
    page.text(
        f"""Speakers who get worse, of {len(before)}: {", ".join(worse)}. In the paper some do with
        SD-NL, and none with MLLR."""
    )


def _claims(page: Section, channel: str) -> list[Claim]:
    run, where = page.run, f": {channel} channel"

    def pair(row: str, other: str) -> tuple[str, str, str]:
        theirs = relative_gain(PRINTED[row], PRINTED[other])
        return theirs, f"{channel}-{row}", f"{channel}-{other}"

    return [
        run.beats(f"SD-NL beats no adaptation{where}", *pair("sd-nl", "baseline")),
        run.beats(f"SI-NL beats no adaptation{where}", *pair("si-nl", "baseline")),
        run.matches(
            f"SD-NL is as good as MLLR{where}", *pair("sd-nl", "mllr"), f"{channel}-baseline"
        ),
        run.beats(f"SD-NL + MLLR beats two-pass MLLR{where}", *pair("sd-nl-mllr", "mllr-twice")),
    ]


def fill(page: Section) -> list[Claim]:
    names = page.run.notes["channels"].split()
    page.text(
        f"""A third of each speaker's sentences are tested; maps and transforms come from another
        third; the last third, clean, is the reference of SD-NL (speaker-dependent). That of SI-NL
        (speaker-independent) is the training set, with its speakers moved to a common mean. Maps
        are interpolated, where the paper takes the nearest entry. MLLR is one unsupervised
        {page.block_form} transform. The paper has real speakerphones and 25 sentences in each set.
        Rows without a figure from the paper are our variants. "Deltas" is their standard deviation
        over that of the training set, averaged over the dimensions."""
    )
    if page.run.notes["handset"] == "true":
        page.text(HANDSET)
    for channel in names:
        _table(page, channel, f"Table 1 on the {channel} channel")
    for channel in page.run.notes["brief_channels"].split():
        _table(page, channel, f"The maps alone on the {channel} channel")
    _table(page, "clean", "Clean speech")
    _figures(page, names[0])
    return [claim for channel in names for claim in _claims(page, channel)]
