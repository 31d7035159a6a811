import pytest
import torch

from reelwright.restoration.dirt.census import Facts
from reelwright.restoration.dirt.verdicts import verdicts


@pytest.mark.parametrize(
    ("area", "showing", "boldness", "relief", "repaired"),
    [(30, 3, 0.12, 0.05, True), (70, 20, 0.07, 0.01, True), (70, 35, 0.11, 0.04, False), (2000, 0, 0.03, 0, False)],
    ids=["a tiny core in a faint rim", "a faint spot on plain ground", "a smear over detail", "a wide haze"],
)
def test_at_even_odds_a_mark_is_repaired_only_if_a_mistake_would_hardly_show(area, showing, boldness, relief, repaired):
    rows = torch.zeros(1, 2, 12)
    rows[0, :, :5] = torch.tensor([[area, boldness, boldness, relief, showing], [4, 0.2, 0.2, 0, 3]])
    odds = torch.tensor([[0.0, 6.0]])
    accepted, risk, _ = verdicts(odds, Facts.of(rows), torch.zeros(1, 2), 0, (576, 720))
    assert accepted[0].tolist() == [repaired, True]
    assert (risk[0, 0] < 0.1) == repaired
