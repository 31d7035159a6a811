import random

from reelwright.job.records.spans import merged, shared, without


def frames(spans):
    return [frame for span in spans for frame in span]


def test_runs_behave_as_sets_of_frames():
    chance = random.Random(0)
    for _ in range(500):
        first, second = (
            [range(start := chance.randrange(30), start + chance.randrange(9)) for _ in range(chance.randrange(5))]
            for _ in range(2)
        )
        assert frames(merged(first)) == sorted({*frames(first)})
        assert frames(without(first, second)) == sorted({*frames(first)} - {*frames(second)})
        assert frames(shared(first, second)) == sorted({*frames(first)} & {*frames(second)})
        assert without(first, second) == merged(without(first, second))
