"""The state that an interrupted run resumes from, kept beside the weights that it is to write."""

import pickle
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import nn

from reelwright.errors import UsageError
from reelwright.training.enhance.optimiser import Optimiser

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    run: str
    """Everything that the result depends on. Another run's checkpoint is refused."""

    def save(self, done: int, network: nn.Module, optimiser: Optimiser) -> None:
        state = {"network": network.state_dict(), "optimiser": optimiser.state()}
        partial = self.path.with_name(f".{self.path.name}.partial")
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                torch.save({"format_version": FORMAT_VERSION, "run": self.run, "done": done, **state}, file)
            partial.replace(self.path)
        except (OSError, RuntimeError) as error:
            raise UsageError(f"{self.path}: cannot write the checkpoint ({error}); choose another output") from error

    def resume(self, network: nn.Module, optimiser: Optimiser) -> int:
        """How many steps are done already."""
        if not self.path.exists():
            return 0
        try:
            state = torch.load(self.path, "cpu", weights_only=True)
            if state["format_version"] > FORMAT_VERSION:
                raise UsageError(f"{self.path}: written by a newer Reelwright; upgrade, or delete it to start again")
            if state["run"] != self.run:
                raise UsageError(f"{self.path}: left by a run with other settings; delete it, or choose another output")
            network.load_state_dict(state["network"])
            optimiser.restore(state["optimiser"])
            return int(state["done"])
        except (OSError, RuntimeError, EOFError, LookupError, pickle.UnpicklingError) as error:
            raise UsageError(f"{self.path}: this checkpoint is damaged; delete it to start again") from error
