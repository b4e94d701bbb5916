"""The streaming class: each utterance refines the transform."""

import numpy as np
import pytest
import test_fmllr
import test_mllr

import qfmllr
from qfmllr.model.methods.transforms import identity


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("fmllr", {}),
        ("fmllr", {"elementwise": True, "num_iters": 3}),
        ("qfmllr", {}),
        ("mllr", {}),
        ("mllr", {"elementwise": True, "num_iters": 3}),
    ],
)
def test_it_waits_for_enough_speech_and_then_approaches_the_batch_result(kind, options):
    gmm, feats, post = (test_mllr if kind == "mllr" else test_fmllr).speaker(12000)
    adapter = qfmllr.IncrementalAdapter(gmm, kind, **options)
    seen = [
        adapter.update(feats[at : at + 400], post.ids[at : at + 400]) for at in range(0, 12000, 400)
    ]
    batch = getattr(qfmllr, f"estimate_{kind}")(gmm, feats, post, num_em_iters=5)
    np.testing.assert_array_equal(seen[0], identity(gmm.dim))
    np.testing.assert_array_equal(seen[-1], adapter.transform)
    assert np.abs(seen[-1] - batch).max() < 0.02 < np.abs(seen[2] - batch).max()
