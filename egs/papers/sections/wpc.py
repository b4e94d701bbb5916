"""The section on principal component MLLR."""

from evidence import Claim, relative_gain
from page import WER, Section

# Word error rates without adaptation, and with MLLR, PC-MLLR and WPC-MLLR.
NON_NATIVE, NATIVE = (27.3, 23.7, 20.9, 20.1), (21.9, 18.3, 18.0, 17.2)


def _methods(page: Section) -> dict[str, str]:
    listed = page.run.listed
    return (
        {"mllr": "MLLR"}
        | {
            f"pc{p}-paper": f"PC-MLLR, the paper's form, {p} components"
            for p in listed("components")
        }
        | {f"wpc{k}-paper": f"WPC-MLLR, the paper's form, k = {k}" for k in listed("wpc_k")}
        | {f"wpc{k}-own": f"WPC-MLLR, our form, k = {k}" for k in listed("own_k")}
    )


def _curve(page: Section, counts: list[int]) -> None:
    run, methods = page.run, _methods(page)
    page.text("The gain on MLLR from other numbers of sentences, with the same test and settings:")
    page.table(
        ["Sentences", *map(str, counts)],
        [
            ["WER of MLLR", *(f"{run.wer(f'from{n}-mllr'):.2f}" for n in counts)],
            *(
                [label, *(f"{run.gain(f'from{n}-{name}', f'from{n}-mllr'):+.1f}" for n in counts)]
                for name, label in methods.items()
                if name != "mllr"
            ),
        ],
    )
    with page.plot("sentences", "Errors against the amount of speech", "sentences", WER) as axes:
        for name, label in methods.items():
            axes.plot(counts, [run.wer(f"from{n}-{name}") for n in counts], "o-", label=label)
        axes.axhline(run.wer("baseline"), color="grey", linestyle=":", label="unadapted")
        axes.set_xticks(counts)


def fill(page: Section) -> list[Claim]:
    run, is_native = page.run, page.run.condition == "natives"
    count, p, k = (run.listed(note)[0] for note in ("sentences", "components", "wpc_k"))
    scales = " The features have the scales of Sphinx's." if "scales" in run.notes else ""
    page.text(
        f"""Table 1. One full transform from each speaker's first {count} sentences, with their
        transcripts, and silence weighted by {run.notes["silence_weight"]}. The paper's form has the
        model's components and fixed eigenvalues, shrinks A toward zero, and refuses no
        update.{scales} Our form is `est-mllr`'s default. The paper's figures are for its
        {"native" if is_native else "non-native"} speakers."""
    )
    methods = _methods(page) | {
        f"pc{p}-identity": "PC-MLLR, the paper's form but toward the identity",
        f"pc{p}-own": f"PC-MLLR, our form, {p} components",
    }
    labels = {"baseline": "unadapted"} | {f"from{count}-{a}": b for a, b in methods.items()}
    mllr, pc, wpc = (f"from{count}-{name}" for name in ("mllr", f"pc{p}-paper", f"wpc{k}-paper"))
    printed = dict(
        zip(("baseline", mllr, pc, wpc), NATIVE if is_native else NON_NATIVE, strict=True)
    )
    page.systems(labels, printed, mllr)
    if len(counts := sorted(map(int, run.listed("sentences")))) > 1:
        _curve(page, counts)
    claims = {
        f"PC-MLLR ({p} components) beats MLLR": (pc, mllr),
        "WPC-MLLR beats MLLR": (wpc, mllr),
        "WPC-MLLR beats PC-MLLR": (wpc, pc),
    }
    return [
        run.beats(text, [relative_gain(printed[system], printed[other])], system, other)
        for text, (system, other) in claims.items()
    ]
