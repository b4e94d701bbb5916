"""The public library: it equals the programs, takes what people pass, and names what is wrong."""

import copy
import inspect
import pickle
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from synthetic import BY_SPEAKER, draw, load, random_gmm

import qfmllr
from qfmllr import Posteriors, QfmllrError
from qfmllr.adapt.cdf import MapOptions
from qfmllr.adapt.fmllr import FmllrOptions
from qfmllr.adapt.ivector import CountOptions, TrainingOptions
from qfmllr.adapt.mllr import MllrOptions
from qfmllr.adapt.qfmllr import QuickOptions
from qfmllr.adapt.ubm import UbmOptions
from qfmllr.cli import main

SPEECH = " ".join(BY_SPEAKER)
ALIKE = {"rtol": 1e-4, "atol": 1e-4}


def program(line):
    assert main.run(line.split()) == 0


@pytest.fixture
def ann(corpus):
    """The model, and one speaker's lists of features and alignments."""
    keys = corpus.groups["ann"]
    return corpus.model, [corpus.feats[k] for k in keys], [corpus.alignments[k] for k in keys]


@pytest.mark.parametrize(
    ("name", "groups"),
    [
        ("estimate_fmllr", [FmllrOptions]),
        ("estimate_qfmllr", [FmllrOptions, QuickOptions]),
        ("estimate_mllr", [MllrOptions]),
        ("train_ivector", [TrainingOptions, CountOptions]),
        ("estimate_cdf_map", [MapOptions]),
        ("train_ubm", [UbmOptions]),
    ],
)
def test_every_option_is_a_documented_parameter_with_the_programs_default(name, groups):
    function = getattr(qfmllr, name)
    parameters = inspect.signature(function).parameters
    for option in (option for group in groups for option in fields(group)):
        default = parameters[option.name].default
        assert str(default) == str(option.default) or (default, option.default) in [
            (None, -1),
            (None, ""),
        ]
        assert option.name in function.__doc__ + qfmllr.estimate_fmllr.__doc__


def test_the_papers_own_form_of_wpc_mllr_is_the_programs(ann):
    options = {"method": "wpc", "wpc_k": 0.5, "eigenvectors": "model", "shrink_toward": "zero"}
    options |= {"standardize": False, "feature_scales": "1:2:3:4:5"}
    options |= {"fixed_eigenvalues": True, "refuse_worse": False}
    flags = " ".join(f"--{name}={value}".lower() for name, value in options.items())
    program(f"est-mllr {flags} {SPEECH} ark:out.ark")
    want = dict(qfmllr.read_table("ark:out.ark"))["ann"]
    np.testing.assert_allclose(qfmllr.estimate_mllr(*ann, **options), want, **ALIKE)


def test_every_form_of_the_speech_gives_one_transform(corpus, ann):
    model, feats, ids = ann
    want = qfmllr.estimate_fmllr(model, np.concatenate(feats), np.concatenate(ids))
    by_key = {key: corpus.feats[key] for key in corpus.groups["ann"]}
    for arguments in [
        ann,
        (Path("final.mdl"), iter(feats), tuple(map(Posteriors.from_alignment, ids))),
        ("final.mdl", by_key, corpus.alignments),
        (model, iter(by_key.items()), qfmllr.read_table(Path("ali.ark"), "int-vector")),
        (model, np.array(feats, np.float64), np.array(ids)),
        (model, np.concatenate(feats).tolist(), np.concatenate(ids).tolist()),
        (model, [*feats, np.zeros((0, 0))], [*ids, []]),
    ]:
        np.testing.assert_array_equal(qfmllr.estimate_fmllr(*arguments), want)
    assert isinstance(want, np.ndarray) and want.dtype == np.float32 and want.count == 1200
    adapted = want.apply(by_key)
    np.testing.assert_array_equal(adapted["ann-1"], want.apply(feats)[1])
    np.testing.assert_allclose(want.apply(feats[1][7]), adapted["ann-1"][7], **ALIKE)
    one = qfmllr.log_likelihood(model, feats[0][0], ids[0][0])
    assert one == qfmllr.log_likelihood(model, feats[0][:1], ids[0][:1]) < 0


def test_options_as_python_values_equal_the_flags(ann):
    program(
        "est-qfmllr --fmllr-update-type=block --blocks=2:3 --det-window=0.1:1000 --prior-count=0 "
        f"--silence-phones=1:2 --silence-weight=0.1 {SPEECH} ark:first"
    )
    first = qfmllr.estimate_qfmllr(
        *ann,
        update_type="block",
        blocks=[2, 3],
        det_window=(0.1, 1000),
        silence_phones=[1, 2],
        silence_weight=0.1,
    )
    np.testing.assert_allclose(first, load("first")["ann"], **ALIKE)
    program(f"est-fmllr --init-transform=ark:first {SPEECH} ark:second")
    second = qfmllr.estimate_fmllr(*ann, init_transform=first)
    np.testing.assert_allclose(second, load("second")["ann"], **ALIKE)
    with pytest.warns(UserWarning, match="outside the window"):
        assert not qfmllr.estimate_fmllr(*ann, det_window=(100, 1000)).updated


@pytest.mark.parametrize("kind", ["diag", "spherical"])
def test_scikit_learns_mixtures_are_models(kind):
    mixtures = pytest.importorskip("sklearn.mixture")
    feats, _ = draw(rng := np.random.default_rng(0), random_gmm(rng, 3, (4,)), 900)
    fitted = mixtures.GaussianMixture(4, covariance_type=kind, random_state=0).fit(feats)
    assert qfmllr.log_likelihood(fitted, feats) == pytest.approx(900 * fitted.score(feats), 1e-5)
    assert qfmllr.estimate_fmllr(fitted, feats + 0.5).gain > 0.1
    with pytest.raises(QfmllrError, match="covariance_type 'full'"):
        qfmllr.estimate_fmllr(mixtures.GaussianMixture().fit(feats), feats)


@pytest.mark.parametrize("variance", ["none", "diag", "normalized-full", "efficient-full"])
@pytest.mark.parametrize("by_class", [False, True])
def test_an_mllr_result_is_applied_to_the_model_wherever_it_has_been(ann, variance, by_class):
    tree = qfmllr.make_regtree(ann[0], 3, silence_phones=[1]) if by_class else None
    program("make-regtree --max-leaves=3 --sil-phones=1 final.mdl tree")
    flag = "--regtree=tree" if by_class else ""
    program(f"est-mllr --min-count=200 --variance={variance} {flag} {SPEECH} ark:mllr")
    program(
        f"compute-lik --mllr=ark:mllr {flag} --utt2spk=ark:utt2spk --post=ark:post.ark "
        "final.mdl ark:feats.ark ark:scores"
    )
    want = sum(score for key, score in load("scores", "number").items() if "ann" in key)
    mllr = qfmllr.estimate_mllr(*ann, min_count=200, variance=variance, regtree=tree)
    for same in mllr, mllr.copy(), copy.deepcopy(mllr), pickle.loads(pickle.dumps(mllr)):
        assert qfmllr.log_likelihood(*ann, transform=same) == pytest.approx(want, 1e-5)
    qfmllr.save(Path("one"), mllr, binary=by_class)
    qfmllr.write_table("ark:table", {"ann": mllr}, "mllr")
    for stored in Path("one"), load("table", "mllr")["ann"], load("mllr", "mllr")["ann"]:
        assert qfmllr.log_likelihood(*ann, stored, regtree=tree) == pytest.approx(want, 1e-5)
    if variance in ("none", "diag"):
        assert qfmllr.log_likelihood(mllr.apply(ann[0]), *ann[1:]) == pytest.approx(want, 1e-5)
    assert type(mllr[..., -1]) is type(mllr + 1) is np.ndarray and np.isscalar(mllr.max())


@pytest.mark.parametrize("kind", ["fmllr", "qfmllr", "mllr"])
def test_statistics_add_and_are_the_programs(ann, kind):
    model, feats, ids = ann
    estimate = getattr(qfmllr, f"estimate_{kind}")
    want = estimate(*ann, **({"refine": 0} if kind == "qfmllr" else {}))
    pairs = zip(feats, ids, strict=True)
    total = sum(qfmllr.accumulate_stats(model, *pair, kind=kind) for pair in pairs)
    qfmllr.save("stats", total)
    program(f"acc-stats --type={kind} {SPEECH} ark:table")
    for stats in total, qfmllr.load("stats"), load("table", "stats")["ann"]:
        np.testing.assert_allclose(estimate(model, stats), want, **ALIKE)


def test_ivectors_equal_the_programs(corpus, ann):
    speech = corpus.feats, corpus.alignments
    extractor = qfmllr.train_ivector(corpus.model, *speech, ivector_dim=3, dim_step=2)
    qfmllr.save("ours.ie", extractor)
    program("train-ivector --ivector-dim=3 --dim-step=2 final.mdl ark:feats.ark ark:post.ark ie")
    assert Path("ours.ie").read_bytes() == Path("ie").read_bytes()
    program("extract-ivector final.mdl ie ark:feats.ark ark:post.ark ark:each")
    each = qfmllr.extract_ivector(corpus.model, "ie", *speech, per_utterance=True)
    np.testing.assert_allclose(each, list(load("each", "vector").values()), **ALIKE)

    ivector = qfmllr.extract_ivector(corpus.model, extractor, *ann[1:])
    adapted = qfmllr.log_likelihood(*ann, ivector)
    assert adapted > qfmllr.log_likelihood(*ann) + 100
    qfmllr.save("ivector", ivector, binary=False)
    model = qfmllr.adapt_model(corpus.model, qfmllr.load("ivector"), extractor=qfmllr.load("ie"))
    assert qfmllr.log_likelihood(model, *ann[1:]) == pytest.approx(adapted)


def test_cdf_matching_equals_the_programs(corpus, ann):
    program("est-cdf ark:feats.ark cdf")
    program("est-cdf-map --strength=1 --spk2utt=ark:spk2utt cdf ark:feats.ark ark:maps")
    program("apply-cdf-map --utt2spk=ark:utt2spk ark:maps ark:feats.ark ark:out")
    reference = sum(map(qfmllr.estimate_cdf, corpus.feats.values()))
    qfmllr.save("map", qfmllr.estimate_cdf_map(reference, ann[1]))
    for cdf_map in "map", load("maps", "cdf-map")["ann"]:
        mapped = qfmllr.apply_cdf_map(cdf_map, ann[1])
        np.testing.assert_array_equal(mapped[2], load("out")["ann-2"])
    np.testing.assert_array_equal(qfmllr.apply_cdf_map("map", ann[1][2][5]), mapped[2][5])


def test_a_ubm_fits_like_the_true_model_and_serves_fmllr(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    truth = random_gmm(rng := np.random.default_rng(0), 4, (4,))
    feats = {f"u{n}": draw(rng, truth, 1000)[0] for n in range(9)}
    qfmllr.write_table(Path("feats.ark"), feats)
    program("train-ubm --num-gaussians=8 --num-frames=4000 ark:feats.ark ubm")
    qfmllr.save("ours", ubm := qfmllr.train_ubm(feats, 8, num_frames=4000))
    assert Path("ours").read_bytes() == Path("ubm").read_bytes()
    unseen, _ = draw(rng, truth, 3000)
    fits = [qfmllr.log_likelihood(model, unseen) / 3000 for model in (truth, "ubm")]
    assert fits[1] == pytest.approx(fits[0], abs=0.06)
    transform = qfmllr.estimate_fmllr(ubm, 1.2 * unseen + 0.3, num_em_iters=8)
    assert np.abs(transform.apply(1.2 * unseen + 0.3) - unseen).mean() < 0.15
    with pytest.warns(UserWarning, match="100 frames support only"):
        assert qfmllr.train_ubm(unseen[:100]).num_gaussians <= 5


def test_what_is_wrong_is_named(ann):
    model, feats, ids = ann
    x, y, fmllr = feats[0], ids[0], qfmllr.estimate_fmllr
    mllr = qfmllr.estimate_mllr(*ann, variance="efficient-full")
    by_class = fmllr(*ann, regtree=qfmllr.make_regtree(model, 2), min_count=100)
    for message, call in [
        ("^post: an alignment is an integer", lambda: fmllr(model, x, np.ones(300))),
        ("^post is needed", lambda: fmllr(model, x)),
        (r"^post\[1\]: .* 299 frames", lambda: fmllr(model, [x, x], [y, y[1:]])),
        ("post must hold one for each", lambda: fmllr(model, feats, y)),
        ("^post: .* several utterances", lambda: fmllr(model, x, [y, y[1:]])),
        ("4 utterances, but post has 3", lambda: fmllr(model, feats, ids[:3])),
        (r"nothing for feats\['a'\]", lambda: fmllr(model, {"a": x}, {"b": y})),
        ("^post: it has transition-id", lambda: fmllr(model, x, y + 99)),
        ("^post: the offsets", lambda: fmllr(model, x, Posteriors([0, 5], [1], [1]))),
        ("^weights: .* negative", lambda: fmllr(model, x, y, weights=-np.ones(300))),
        ("transposed", lambda: fmllr(model, x.T, y)),
        ("^feats: .* NaN", lambda: fmllr(model, x * np.nan, y)),
        ("^feats must be an array", lambda: fmllr(model, None, y)),
        ("^feats is empty", lambda: fmllr(model, [], [])),
        ("^model is a ndarray", lambda: fmllr(x, model, y)),
        ("^num_iters is 2.5", lambda: fmllr(*ann, num_iters=2.5)),
        ("^update_type is 'ful'", lambda: fmllr(*ann, update_type="ful")),
        ("^blocks=2:2 does not", lambda: fmllr(*ann, update_type="block", blocks=(2, 2))),
        ("^det_window is", lambda: fmllr(*ann, det_window=5)),
        ("^silence_phones: .* no phone 99", lambda: fmllr(*ann, silence_phones=99)),
        ("another estimator", lambda: fmllr(model, qfmllr.accumulate_stats(*ann, kind="mllr"))),
        ("^rank does not apply", lambda: qfmllr.IncrementalAdapter(model, rank=2)),
        ("differs by regression class", lambda: by_class.apply(x)),
        ("full covariances", lambda: mllr.apply(model)),
        ("needs its extractor", lambda: qfmllr.adapt_model(model, np.ones(3))),
        ("one utterance", lambda: qfmllr.train_ivector(model, x, y)),
        ("constant", lambda: qfmllr.train_ubm(np.ones((99, 2)))),
        ("kind='mllr'", lambda: qfmllr.write_table("ark:out", {"a": mllr})),
        (r"^entries\['a'\]", lambda: qfmllr.write_table("ark:out", {"a": y})),
        ("^firsts must", lambda: qfmllr.full_covariance_mllr([1], [1], [[1]], [[[1]]])),
    ]:
        with pytest.raises(QfmllrError, match=message):
            call()


def test_numbers_in_floating_point_are_no_alignment():
    for weights in ([1.0, 0.0, 1.0], [3.0, 7.0], [np.nan]):
        with pytest.raises(qfmllr.QfmllrError, match="an alignment"):
            qfmllr.Posteriors.from_alignment(np.array(weights))
