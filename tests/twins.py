"""Holds compiled twins to their torch functions."""

import torch
from torch.utils._pytree import tree_leaves

from reelwright import compiled


def twins_of_enhancement():
    return {twin for twin in compiled.TWINS if twin.__module__.startswith("reelwright.enhance.")}


def compare_twins(monkeypatch):
    """From now on every twin runs both ways. The returned set gathers those that gave more than zeros."""
    run_either, compared = compiled._run_either, set()

    def run_both(reference, loops, arguments):
        found, expected = run_either(reference, loops, arguments), reference(*arguments)
        for leaf, (own, other) in enumerate(zip(tree_leaves(found), tree_leaves(expected), strict=True)):
            assert (own.shape, own.dtype) == (other.shape, other.dtype), reference.__name__
            difference = (own.float() - other.float()).abs()
            if own.is_floating_point():
                # Gain, offset and bend are nearly alike, so rounding shares a change among them differently.
                # What they change, the second result, is held tightly.
                share = (0.2, 0.01)[leaf] if reference.__name__ in ("_fit", "_correction") else 1e-3
                assert difference.max() <= 1e-6 + share * other.abs().max(), reference.__name__
            else:  # a code may be rounded the other way
                assert difference.max() <= (own.dtype != torch.bool), reference.__name__
                assert difference.mean() < 0.02, reference.__name__
            if own.float().any():
                compared.add(reference)
        return found

    monkeypatch.setattr(compiled, "_run_either", run_both)
    return compared
