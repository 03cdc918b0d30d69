"""Stacks whose sections share no feature."""

import anndata as ad
import numpy as np
import pytest
from stacks import disturb, errors, generated, quickly, small, table

import det

pytestmark = pytest.mark.slow


def test_each_section_may_be_of_another_modality(tmp_path):
    rna, other, embedded = disturb(generated(3))
    mixing = np.random.default_rng(0).normal(size=(other.n_vars, 45))
    other = ad.AnnData(np.log1p(other.X.toarray()) @ mixing, obs=other.obs, obsm=dict(other.obsm))
    embedded.obsm["X_lsi"], embedded.X = np.log1p(embedded.X.toarray()) @ mixing[::-1, :40], None
    sections, options = [rna, other, embedded], {"features": "separate", "use_rep": [None, None, "X_lsi"]}
    det.tl.align_stack(sections, label_key="layer", cache_dir=tmp_path, **options)
    assert errors(sections).max() < 0.08
    assert table(rna, "pairs")["used"].all()
    assert all((own.obs["layer_transferred"] == own.obs["layer"]).mean() > 0.6 for own in sections)
    other.X[0] += 1
    det.tl.align_stack(sections, cache_dir=tmp_path, **options)
    assert len(list(tmp_path.iterdir())) == 3 + 2


def test_with_no_features_the_shapes_are_aligned():
    sections = small(3)
    for section in sections:
        section.X = None
    quickly(sections, features="none")
    assert not table(sections[0], "sections")["bridged"].any()
    assert errors(sections).max() < 0.15


def test_with_no_features_landmarks_decide():
    sections = disturb(generated(3), mirrored=(2,))
    rows = [[np.argmax(own.obsm["truth"] @ way) for way in ([1, 0], [0, 1], [-1, 0], [0, -1])] for own in sections]
    landmarks = {}
    for k in (1, 2):
        wanted = sections[k].obsm["truth"][rows[k]]
        nearest = np.linalg.norm(sections[k - 1].obsm["truth"] - wanted[:, None], axis=2).argmin(1)
        landmarks[k, k - 1] = sections[k].obsm["spatial"][rows[k]], sections[k - 1].obsm["spatial"][nearest]
    det.tl.align_stack(sections, features="none", landmarks=landmarks)
    assert errors(sections).max() < 0.1
