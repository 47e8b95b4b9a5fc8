import numpy as np
import pytest

from ngme.engine.batches import Batches


def test_a_subject_s_batches_count_by_its_own_sweeps():
    """Each sweep's score is standard Normal. From the third batch on, half of the subjects get 16 sweeps for one."""
    rng, batches, subjects, total, count = np.random.default_rng(0), Batches(), np.arange(4000), 0, 0
    for number, sweeps in enumerate([10, 15, 20, 30, 45, 60]):
        repeats = np.where((subjects % 2 == 1) & (number >= 2), 16, 1)
        scores = rng.standard_normal((len(subjects), 1)) / np.sqrt(sweeps * repeats)[:, None]
        batches.add(number, subjects, scores, sweeps, repeats)
        total, count = total + sweeps * repeats * scores[:, 0], count + sweeps * repeats
    spread, difficulty = batches.spread(2, np.eye(1))
    np.testing.assert_allclose(batches.means[:, 0], total / count, atol=1e-6)
    assert spread.noise.item() == pytest.approx((1 / count).sum(), rel=0.08)
    assert (difficulty[::2].mean(), difficulty[1::2].mean()) == pytest.approx((1, 1), rel=0.08)


def test_the_state_in_which_a_subject_was_stuck_is_outweighed():
    batches = Batches()
    for number, (score, repeats) in enumerate([(9.0, 1), (1.0, 256), (1.0, 256)]):
        batches.add(number, np.array([0]), np.array([[score]]), 100, np.array([repeats]))
    spread = batches.spread(1, None)[0]
    assert (9 + 1 + 1) / 3 + spread.correction.item() == pytest.approx(1, abs=0.02)
