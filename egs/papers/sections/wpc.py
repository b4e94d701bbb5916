"""The section on principal component MLLR."""

import numpy as np
from evidence import Claim, Run, relative_gain
from page import COLOURS, WER, Section

# Word error rates of non-native and of native speakers.
UNADAPTED, MLLR, PC, WPC = (27.3, 21.9), (23.7, 18.3), (20.9, 18.0), (20.1, 17.2)
FORMS = {
    "sphinx": "the paper's form, Sphinx's scales",
    "paper": "the paper's form",
    "standardized": "standardised",
    "own": "our form",
}
SPHINX = """The components depend on the scale of each feature. "Sphinx's scales" gives the features
    the standard deviations that the front end of the paper's recogniser would: no lifter, and plain
    differences as deltas. The claims judge that form."""


def _printed(rates: tuple[float, float]) -> str:
    return f"{rates[0]} / {rates[1]}"


def _their_gain(system: tuple[float, float], other: tuple[float, float]) -> str:
    return ", ".join(map(relative_gain, system, other))


def _forms(run: Run) -> list[str]:
    """The first is the one that the claims judge."""
    return run.notes["forms"].split()


def _judged_wpc(run: Run, form: str) -> str:
    return f"wpc{run.notes[f'k-{form}'].split()[0]}-{form}"


def _judged_pc(run: Run) -> str:
    form = _forms(run)[0]
    return f"pc{run.numbers(f'components-{form}')[0]}-{form}"


def _rows(run: Run) -> list[tuple[str, str, str]]:
    """Each system's label, the paper's figure, and its name."""
    forms = _forms(run)
    rows = [("unadapted", _printed(UNADAPTED), "baseline"), ("MLLR", _printed(MLLR), "mllr")]
    for form in forms:
        for count in sorted(run.numbers(f"components-{form}")):
            printed = _printed(PC) if (form, count) == (forms[0], 15) else ""
            rows.append(
                (f"PC-MLLR, {FORMS[form]}, {count} components", printed, f"pc{count}-{form}")
            )
    rows.append((f"PC-MLLR, {FORMS[forms[0]]} but toward the identity, 15", "", "pc-identity"))
    rows += [(f"PC-MLLR, {FORMS[form]}, 15", "", f"pc-{form}") for form in ("standardized", "own")]
    for form in forms:
        for k in run.notes[f"k-{form}"].split():
            name = f"wpc{k}-{form}"
            printed = _printed(WPC) if name == _judged_wpc(run, forms[0]) else ""
            rows.append((f"WPC-MLLR, {FORMS[form]}, k = {k}", printed, name))
    return rows


def _table(page: Section) -> None:
    run = page.run
    page.heading("Table 1")
    page.text(
        f"""Supervised on each speaker's first {run.numbers("sentences")[0]} sentences, with one
        full transform and silence weighted by {run.notes["silence_weight"]}. Later ones are tested.
        The paper's form takes its components from the model by equation (10), and shrinks A toward
        zero. The standardised form first measures each dimension in its standard deviation. Our
        form, which is `est-mllr`'s default, also takes the components from the speaker's
        statistics, and shrinks toward the identity. {SPHINX if "sphinx" in _forms(run) else ""}"""
    )
    page.compare("non-native / native", "MLLR", [(*row, "mllr") for row in _rows(run)])

    paper, standardized, own = (
        _judged_wpc(run, f) for f in (_forms(run)[0], "standardized", "own")
    )
    page.text(
        f"""Each at its first k above, WPC-MLLR differs from the judged form by
        {run.difference(standardized, paper)} when standardised, and by {run.difference(own, paper)}
        in our form."""
    )
    if listed := run.warned("keeping the starting"):
        page.text(
            f"""An update that would lower the likelihood is refused, and leaves its speaker
            unadapted. That draws a system toward the unadapted line, and hides the steep rise that
            the paper shows at few components. Speakers left so, of {len(run.words)}: {listed}."""
        )


def _other_amounts(page: Section, amounts: list[int]) -> None:
    run = page.run
    page.heading("From other numbers of sentences")
    page.text("The test sentences and the settings are those of table 1.")
    rows = [
        [
            f"{count}: {label}",
            *page.cells(name, "baseline"),
            page.cells(name, f"from{count}-mllr")[-1],
        ]
        for count in amounts
        for label, _, system in _rows(run)
        if (name := f"from{count}-{system}") in run.errors
    ]
    differences = "Difference from unadapted", "Difference from MLLR"
    page.table(["Sentences: system", "WER", "Errors", *differences], rows)


def _figure_one(page: Section) -> None:
    run = page.run
    page.heading("Figure 1")
    with page.plot("figure1", "Errors against components", "principal components", WER) as axes:
        for form, colour in zip(_forms(run), COLOURS, strict=False):
            if counts := sorted(run.numbers(f"components-{form}")):
                rates = [run.wer(f"pc{count}-{form}") for count in counts]
                axes.plot(counts, rates, "o-", color=colour, label=f"PC-MLLR, {FORMS[form]}")
            rate = run.wer(_judged_wpc(run, form))
            axes.axhline(rate, color=colour, linestyle="--", label=f"WPC-MLLR, {FORMS[form]}")
        axes.axhline(run.wer("mllr"), color="black", linestyle="-.", label="MLLR")
        axes.axhline(run.wer("baseline"), color="grey", linestyle=":", label="unadapted")
        axes.locator_params(axis="x", integer=True)


def _figure_two(page: Section) -> None:
    run = page.run
    page.heading("Figure 2")
    forms = [form for form in _forms(run) if form != "own"]
    shares = {form: np.array(run.notes[f"shares-{form}"].split(), float) for form in forms}
    with page.plot("figure2", "The largest eigenvalues", "how many", "share of the sum") as axes:
        for form, own in shares.items():
            axes.plot(np.arange(1, len(own) + 1), own, "o-", markersize=3, label=FORMS[form])
        axes.plot([15], [0.983], "s", label="the paper's model, at 15")
    page.text("In the paper, the largest 15 components hold 0.983 of the sum of the eigenvalues.")
    page.table(
        ["Form", "The share of ours", "How many lie in each block of the features"],
        (
            [FORMS[form], f"{own[:15][-1]:.3f}", ", ".join(run.notes[f"blocks-{form}"].split())]
            for form, own in shares.items()
        ),
    )


def fill(page: Section) -> list[Claim]:
    run = page.run
    _table(page)
    if amounts := run.numbers("sentences")[1:]:
        _other_amounts(page, amounts)
    _figure_one(page)
    _figure_two(page)
    form = _forms(run)[0]
    pc, wpc, count = _judged_pc(run), _judged_wpc(run, form), run.numbers(f"components-{form}")[0]
    return [
        run.beats(f"PC-MLLR ({count} components) beats MLLR", _their_gain(PC, MLLR), pc, "mllr"),
        run.beats("WPC-MLLR beats MLLR", _their_gain(WPC, MLLR), wpc, "mllr"),
        run.beats("WPC-MLLR beats PC-MLLR", _their_gain(WPC, PC), wpc, pc),
    ]
