"""Files in our own formats, as the first version of each wrote them, must always open."""

from pathlib import Path

import numpy as np
import pytest

from qfmllr.io.kaldi.readers import TableReader
from qfmllr.io.kaldi.transforms import transforms_codec
from qfmllr.model.methods.results import FeatureTransforms, ModelTransforms

SAMPLES = Path(__file__).parent / "data/transforms-v1"


def transforms(path, kind):
    return dict(TableReader(f"ark:{path}", transforms_codec(kind)))["ann"]


@pytest.mark.parametrize("form", ["ark", "txt"])
@pytest.mark.parametrize(
    ("method", "options", "expected"),
    [
        ("fmllr", "--fmllr-min-count=100 --regtree=regtree", "fmllr.expected"),
        ("qfmllr", "--fmllr-min-count=100 --prior-count=0", "qfmllr.expected"),
        ("mllr", "--min-count=100 --regtree=regtree --variance=efficient-full", "variance-mllr.{}"),
    ],
)
def test_stored_statistics_give_the_stored_transforms(
    run, tmp_path, method, options, expected, form
):
    words = "--from-stats", *options.split(), "final.mdl", f"ark:{method}-stats.{form}"
    run(f"est-{method}", *words, f"ark:{tmp_path}/out", cwd=SAMPLES)
    kind = ModelTransforms if method == "mllr" else FeatureTransforms
    got, want = (
        transforms(tmp_path / "out", kind),
        transforms(SAMPLES / expected.format(form), kind),
    )
    np.testing.assert_allclose(got.matrices, want.matrices, atol=1e-4)
    assert got.class_of.tolist() == want.class_of.tolist()
    if method == "mllr":
        assert got.variance == want.variance
        np.testing.assert_allclose(got.variance_matrices, want.variance_matrices, atol=1e-4)


def test_a_later_version_is_refused_by_name(run, tmp_path):
    text = (SAMPLES / "fmllr-stats.txt").read_text()
    (tmp_path / "later").write_text(text.replace("<Version> 1", "<Version> 99"))
    error = run("sum-stats", f"ark:{tmp_path}/later", "ark:/dev/null", fails=True).error
    assert "version 99" in error and "upgrade" in error
