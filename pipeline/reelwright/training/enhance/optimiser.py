"""The optimiser and its schedule."""

import math
from typing import Any

import torch
from torch import nn

from reelwright.training.enhance.recipe import Recipe
from reelwright.training.muon import Muon

WARM_UP_SHARE = 0.02
# Recurrent networks meet a steep gradient now and then.
LONGEST_GRADIENT = 1.0


class Optimiser:
    """Adam as in the papers, or Muon on the inner convolutions, for short runs. Both with cosine decay."""

    def __init__(self, network: nn.Module, recipe: Recipe) -> None:
        self._recipe, self._parameters = recipe, list(network.parameters())
        inner = [
            weight
            for name, weight in network.named_parameters()
            if recipe.optimiser == "muon" and weight.ndim == 4 and not name.startswith("exit")
        ]
        others = [parameter for parameter in self._parameters if all(parameter is not weight for weight in inner)]
        self._optimisers: list[torch.optim.Optimizer] = [torch.optim.Adam(others, foreach=True)]
        if inner:
            self._optimisers.append(Muon(inner, recipe.weight_decay))

    def step(self, done: int) -> None:
        """Use up the gradients of the step after `done` others."""
        share = (done + 0.5) / self._recipe.steps
        rate = self._recipe.learning_rate * min(share / WARM_UP_SHARE, (1 + math.cos(math.pi * share)) / 2)
        nn.utils.clip_grad_norm_(self._parameters, LONGEST_GRADIENT, foreach=True)
        for optimiser in self._optimisers:
            optimiser.param_groups[0]["lr"] = rate
            optimiser.step()
        for parameter in self._parameters:
            parameter.grad = None

    def state(self) -> list[dict[str, Any]]:
        return [optimiser.state_dict() for optimiser in self._optimisers]

    def restore(self, states: list[dict[str, Any]]) -> None:
        for optimiser, state in zip(self._optimisers, states, strict=True):
            optimiser.load_state_dict(state)
