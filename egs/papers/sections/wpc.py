"""The section on principal component MLLR."""

import numpy as np
from evidence import Claim, relative_gain
from page import COLOURS, WER, Section

# Word error rates of non-native and of native speakers.
UNADAPTED, MLLR, PC, WPC = (27.3, 21.9), (23.7, 18.3), (20.9, 18.0), (20.1, 17.2)
FORMS = {"paper": "the paper's form", "standardized": "standardised", "own": "our form"}


def _printed(rates: tuple[float, float]) -> str:
    return f"{rates[0]} / {rates[1]}"


def _their_gain(system: tuple[float, float], other: tuple[float, float]) -> str:
    return ", ".join(map(relative_gain, system, other))


def _judged_wpc(page: Section, form: str) -> str:
    return f"wpc{page.run.notes[f'k-{form}'].split()[0]}-{form}"


def _table(page: Section, counts: list[int]) -> None:
    run = page.run
    page.heading("Table 1")
    page.text(
        f"""Supervised on each speaker's first {run.notes["sentences"]} sentences, with one full
        transform, and tested on the others. The paper's form takes its components from the model by
        equation (10), and shrinks A toward zero. The standardised form first measures each
        dimension in its standard deviation. Our form, which is `est-mllr`'s default, also takes the
        components from the speaker's statistics, and shrinks toward the identity."""
    )
    rows = [("unadapted", _printed(UNADAPTED), "baseline"), ("MLLR", _printed(MLLR), "mllr")]
    for count in sorted(counts):
        printed = _printed(PC) if count == 15 else ""
        rows.append((f"PC-MLLR, {FORMS['paper']}, {count} components", printed, f"pc{count}-paper"))
    rows.append((f"PC-MLLR, {FORMS['paper']} but toward the identity, 15", "", "pc-identity"))
    rows += [(f"PC-MLLR, {FORMS[form]}, 15", "", f"pc-{form}") for form in ("standardized", "own")]
    for form, label in FORMS.items():
        for k in run.notes[f"k-{form}"].split():
            name = f"wpc{k}-{form}"
            printed = _printed(WPC) if name == _judged_wpc(page, "paper") else ""
            rows.append((f"WPC-MLLR, {label}, k = {k}", printed, name))
    page.compare("non-native / native", "MLLR", [(*row, "mllr") for row in rows])

    paper, standardized, own = (_judged_wpc(page, form) for form in FORMS)
    page.text(
        f"""Each at its first k above, WPC-MLLR differs from the paper's form by
        {run.difference(standardized, paper)} when standardised, and by {run.difference(own, paper)}
        in our form."""
    )
    if listed := run.warned("keeping the starting"):
        page.text(
            f"""An update that would lower the likelihood is refused, and leaves its speaker
            unadapted. That draws a system toward the unadapted line, and hides the steep rise that
            the paper shows at few components. Speakers left so, of {len(run.words)}: {listed}."""
        )


def _figures(page: Section, counts: list[int]) -> None:
    run = page.run
    page.heading("Figure 1")
    with page.plot("figure1", "Errors against components", "principal components", WER) as axes:
        rates = [run.wer(f"pc{count}-paper") for count in counts]
        axes.plot(counts, rates, "o-", label=f"PC-MLLR, {FORMS['paper']}")
        for (form, label), colour in zip(FORMS.items(), COLOURS, strict=False):
            rate = run.wer(_judged_wpc(page, form))
            axes.axhline(rate, color=colour, linestyle="--", label=f"WPC-MLLR, {label}")
        axes.axhline(run.wer("mllr"), color="black", linestyle="-.", label="MLLR")
        axes.axhline(run.wer("baseline"), color="grey", linestyle=":", label="unadapted")
        axes.set_xticks(counts)

    page.heading("Figure 2")
    forms = ("paper", "standardized")
    shares = {form: np.array(run.notes[f"shares-{form}"].split(), float) for form in forms}
    with page.plot("figure2", "The largest eigenvalues", "how many", "share of the sum") as axes:
        for form, own in shares.items():
            axes.plot(np.arange(1, len(own) + 1), own, "o-", markersize=3, label=FORMS[form])
        axes.plot([15], [0.983], "s", label="the paper's model, at 15")
    page.text(
        f"""The largest 15 hold {shares["paper"][:15][-1]:.3f} of the sum, and in the paper 0.983.
        Standardised, they hold {shares["standardized"][:15][-1]:.3f}."""
    )


def fill(page: Section) -> list[Claim]:
    run, counts = page.run, page.run.numbers("components")
    _table(page, counts)
    _figures(page, sorted(counts))
    pc, wpc = f"pc{counts[0]}-paper", _judged_wpc(page, "paper")
    return [
        run.beats(
            f"PC-MLLR ({counts[0]} components) beats MLLR", _their_gain(PC, MLLR), pc, "mllr"
        ),
        run.beats("WPC-MLLR beats MLLR", _their_gain(WPC, MLLR), wpc, "mllr"),
        run.beats("WPC-MLLR beats PC-MLLR", _their_gain(WPC, PC), wpc, pc),
    ]
