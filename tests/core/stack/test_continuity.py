"""How continuity decides a doubtful join."""

import numpy as np
import pytest

from det.core.freedom import Freedom
from det.core.geometry.points import Points
from det.core.geometry.pose import homogeneous, moved
from det.core.stack.continuity import Continuity
from det.core.stack.graph import JoinCandidates
from det.core.stack.summary import Summary

TURN = homogeneous(np.array([[0.6, -0.8], [0.8, 0.6]]), np.array([40.0, -7.0]))
SAME, HALF_TURN, MIRROR = np.eye(3), np.diag([-1.0, -1, 1]), np.diag([1.0, -1, 1])
SHIFT = homogeneous(np.eye(2), np.array([2.0, 0]))


def section(size, seed, *, asymmetry=1.0, keep=lambda x: x < np.inf):
    """An ellipse with patterns that are symmetric about its long axis, but for one."""
    points = np.random.default_rng(seed).uniform(-1, 1, (3000, 2))
    x, y = (points[((points**2).sum(1) < size**2) & keep(points[:, 0])] * [3, 2]).T
    return Points(np.column_stack([x, y]), np.column_stack([np.sin(x), np.cos(2 * x + y**2), asymmetry * np.sin(y)]))


def ask(source, target, mistake, *, pose=TURN, sure=(SAME,) * 4, scale="auto", mirror="auto", votes=0.1, rival=None):
    """How far from the truth the check is, if `pose` takes the source there and the pairs made a `mistake`.

    That has these `votes`, and a `rival` mistake fewer. The `sure` poses join further copies of the target.
    """
    seen = Points(moved(np.linalg.inv(pose), source.coordinates), source.features)
    summaries = [Summary.from_points(side.coordinates) for side in (seen, *[target] * (len(sure) + 1))]
    check = Continuity(summaries, lambda _: (seen, target), Freedom("nonrigid", scale, mirror))
    mistakes = np.array([mistake] if rival is None else [mistake, rival])
    candidates = JoinCandidates((0, 1), mistakes @ pose, votes)
    found = check(candidates, {(k + 2, k + 1): each for k, each in enumerate(sure)})
    return None if found is None else np.abs(moved(found, seen.coordinates) - source.coordinates).max()


@pytest.mark.parametrize("mistake", [HALF_TURN, MIRROR, SHIFT])
def test_a_wrong_pose_is_replaced(mistake):
    assert ask(section(0.8, 1), section(1, 0), mistake) < 0.2


def test_a_right_pose_stays():
    assert ask(section(0.8, 1), section(1, 0), np.eye(3)) is None


@pytest.mark.parametrize("edge", [-0.2, 0])
def test_pieces_that_overlap_in_part_are_not_laid_on_each_other(edge):
    assert ask(section(1, 1, keep=lambda x: x > edge), section(1, 0, keep=lambda x: x < 0.2 - edge), SAME) is None


@pytest.mark.parametrize("sure", [(), (SAME, SAME), (SAME, SHIFT, SAME, SHIFT)])
def test_nothing_is_replaced_unless_the_other_sections_nest(sure):
    assert ask(section(0.8, 1), section(1, 0), HALF_TURN, sure=sure) is None


@pytest.mark.parametrize("mistake", [HALF_TURN, MIRROR])
def test_a_pose_with_fewer_votes_wins_if_it_continues_the_tissue(mistake):
    sides = section(1, 1), section(1, 0)
    assert ask(*sides, mistake, rival=SAME) < 1e-9
    assert ask(*sides, SAME, rival=mistake) is None


def test_pieces_get_another_voted_pose_only_where_the_vote_is_feeble():
    sides = section(1, 1), section(1, 0)
    assert ask(*sides, HALF_TURN, rival=SAME, sure=()) is None
    assert ask(*sides, HALF_TURN, rival=SAME, sure=(), votes=0.02) < 1e-9


def test_a_section_that_was_shrunk_onto_a_patch_gets_its_size_back():
    assert ask(section(0.8, 1), section(1, 0), np.diag([0.3, 0.3, 1])) < 0.2


def test_a_mirroring_is_dropped_where_the_stack_has_no_other():
    sides = section(0.8, 1, asymmetry=0), section(1, 0, asymmetry=0)
    assert ask(*sides, MIRROR, sure=(SAME,) * 8 + (MIRROR,)) is None
    assert ask(*sides, MIRROR, sure=(SAME,) * 9) < 0.2


def test_a_section_is_turned_face_down_only_in_a_stack_that_has_another_such():
    sides, pose, sure = (section(0.8, 1), section(1, 0)), TURN @ MIRROR, (SAME, SAME, MIRROR)
    assert ask(*sides, MIRROR, pose=pose, sure=sure) < 0.2
    assert ask(*sides, MIRROR, pose=pose, sure=sure, mirror=False) is None
    assert ask(*sides, MIRROR, pose=pose) is None


def test_sections_that_may_differ_in_units_are_left_to_their_registration():
    sides = section(0.8, 1), section(1, 0)
    assert ask(*sides, HALF_TURN, pose=TURN @ np.diag([3.0, 3, 1])) is None
    assert ask(*sides, HALF_TURN, scale=True) is None
