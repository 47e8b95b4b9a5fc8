import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ngme_core.banded import BandedChain, Run
from ngme_core.codes import Families, Kind, Layout, Mixing
from ngme_core.lanes import kernels
from ngme_core.mesh import build_mesh
from ngme_core.schedule import schedule

LENGTHS = [4000, 3500, 900, *[30] * 300, 1]


def chain_of(lengths, first=0, threads=1):
    rng, starts = np.random.default_rng(0), np.cumsum([0, *lengths])
    y, X = (rng.standard_normal(shape)[first : first + starts[-1]] for shape in (20_000, (20_000, 2)))
    mesh = build_mesh(Kind.INTEGRATED_WALK, np.concatenate([np.arange(n) / 100 for n in lengths]), starts, 1.0)
    return BandedChain(mesh, y, X, np.ones((len(y), 1)), threads)


def points():
    theta = np.full(Layout(2, 1).size, -0.9)
    return np.vstack([theta, theta + 1e-4 * np.eye(len(theta))])


@given(st.lists(st.integers(1, 40) | st.integers(1, 50_000), max_size=60), st.integers(1, 20))
def test_every_subject_is_in_one_chunk(lengths, most):
    subjects, dealt = np.arange(len(lengths)), []
    for queue in schedule(np.array(sorted(lengths, reverse=True), dtype=np.int64), most):
        assert len(queue.chunks) <= most + 1
        for chunk in map(slice, queue.chunks[:-1], queue.chunks[1:]):
            dealt.extend(subjects[queue.subjects][chunk])
    assert dealt == list(subjects)


def test_a_subject_s_score_does_not_depend_on_its_company():
    run = Run(probe_every=1, loglik=True)
    together = chain_of(LENGTHS).sweep(Families(), points(), run)
    parts = [chain_of(LENGTHS[i:j], sum(LENGTHS[:i])).sweep(Families(), points(), run) for i, j in ((0, 1), (1, 304))]
    np.testing.assert_allclose(together.logliks, np.concatenate([part.logliks for part in parts]), rtol=1e-10)
    np.testing.assert_allclose(together.scores, np.vstack([part.scores for part in parts]), rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(together.change, parts[0].change + parts[1].change, rtol=1e-4, atol=1e-7)


def test_long_subjects_give_the_same_result_on_any_number_of_threads():
    families, run = Families(process=Mixing.NIG, noise=Mixing.NIG), Run(20, probe_every=10, key=3)
    one, other = (chain_of(LENGTHS, threads=threads).sweep(families, points(), run) for threads in (1, 3))
    for name in ("scores", "square", "change"):
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name))


@pytest.mark.skipif(kernels.LANE_COUNT < 8, reason="narrower blocks waste less anyway")
def test_long_subjects_leave_few_lanes_idle():
    assert chain_of(LENGTHS).lane_use > 0.9
