import weakref

import torch

from reelwright.restoration.flicker.pair_fields import pair_windows
from reelwright.stages.stage import ShotFacts


def test_a_window_holds_the_pairs_within_reach_and_within_the_shot():
    found = list(pair_windows(range(5), lambda a, b: (a, b), ShotFacts(5), range(1, 4), 2))
    assert found == [
        (1, {-1: (0, 1), 0: (1, 2), 1: (2, 3)}),
        (2, {-2: (0, 1), -1: (1, 2), 0: (2, 3), 1: (3, 4)}),
        (3, {-2: (1, 2), -1: (2, 3), 0: (3, 4)}),
    ]


def test_pictures_behind_the_centre_are_let_go():
    alive = weakref.WeakValueDictionary()
    items = (alive.setdefault(index, torch.zeros(1)) for index in range(100))
    held = [len(alive) for _ in pair_windows(items, lambda a, b: 1, ShotFacts(100), range(100), 10)]
    assert max(held) <= 12
