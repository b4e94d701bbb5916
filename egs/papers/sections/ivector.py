"""The section on i-vectors."""

from evidence import Claim, relative_gain
from page import COLOURS, WER, Section

FMLLR = {"fmllr-utterance": "fMLLR by utterance", "fmllr-speaker": "fMLLR by speaker"}
IVECTOR_GAINS, POOLED_GAIN = (8.0, 11.0), 6.0  # the paper gives no error rates


def fill(page: Section) -> list[Claim]:
    run, dims = page.run, [int(dim) for dim in page.run.listed("dims")]
    if "channel" in run.notes:
        rooms = "one of Aachen's phones and rooms" if run.notes["rooms"] else "a simulated room"
        page.text(
            f"""Each utterance of training and test has {rooms}, and its own noise:
            `simulate-speakerphone {run.notes["channel"]}`. The basis also hears the training set
            at 0.9 and 1.1 times its speed."""
        )
    page.text(
        f"""Each utterance has its own cepstral mean, and the model is retrained for that. An
        i-vector comes from the first pass of its utterance alone. Training has
        `--prior-count={run.notes["prior_count"]}`, where the paper has 2,000 hours and no prior.
        Both fMLLR systems have a prior of 300 frames."""
    )
    sweep = {f"ivector-{dim}": f"i-vector, dimension {dim}" for dim in dims}
    page.systems({"baseline": "unadapted"} | sweep | FMLLR, {}, "baseline")
    with page.plot("figure3", "Errors against dimension", "dimension (0: unadapted)", WER) as axes:
        axes.plot([0, *dims], [*map(run.wer, ["baseline", *sweep])], "o-", label="i-vector")
        for name, colour, style in zip(FMLLR, COLOURS[1:], ("--", "-."), strict=False):
            axes.axhline(run.wer(name), color=colour, linestyle=style, label=FMLLR[name])
        axes.set_xticks([0, *dims])
    largest = f"ivector-{dims[-1]}"
    lead = relative_gain(100 - IVECTOR_GAINS[-1], 100 - POOLED_GAIN)
    return [
        run.beats(f"Dimension {dims[-1]} beats no adaptation", IVECTOR_GAINS, largest, "baseline"),
        run.beats("It beats fMLLR on one utterance", [], largest, "fmllr-utterance"),
        run.beats("It beats fMLLR on a speaker's pooled speech", [lead], largest, "fmllr-speaker"),
        run.beats("Pooled fMLLR beats no adaptation", [POOLED_GAIN], "fmllr-speaker", "baseline"),
    ]
