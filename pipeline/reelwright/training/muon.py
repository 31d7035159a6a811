"""Muon, which trains small networks in far fewer steps than Adam: momentum, made orthogonal for each kernel.

torch's own takes only matrices, and computes in bfloat16, which most CPUs emulate at a third of a training step's time.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

MOMENTUM = 0.95
# Five rounds of this odd polynomial take every singular value to about 1.
ROUNDS, POLYNOMIAL = 5, (3.4445, -4.775, 2.0315)
# The root mean square of Adam's steps, so that both take one learning rate.
STEP_SIZE = 0.2


class Muon(torch.optim.Optimizer):
    def __init__(self, kernels: Iterable[Tensor], weight_decay: float) -> None:
        super().__init__(kernels, {"lr": 0.0, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for kernel in group["params"]:
            if kernel.grad is None:
                continue
            gradient = kernel.grad.flatten(1)
            mean = self.state[kernel].setdefault("momentum", torch.zeros_like(gradient)).lerp_(gradient, 1 - MOMENTUM)
            direction = orthogonalised(gradient.lerp(mean, MOMENTUM)).reshape(kernel.shape)
            kernel.mul_(1 - group["lr"] * group["weight_decay"])
            kernel.sub_(direction, alpha=group["lr"] * STEP_SIZE * max(gradient.shape) ** 0.5)


def orthogonalised(matrix: Tensor) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    linear, cubic, quintic = POLYNOMIAL
    matrix = matrix / matrix.norm().clamp(min=1e-7)
    for _ in range(ROUNDS):
        gram = matrix @ matrix.T
        matrix = linear * matrix + (cubic * gram + quintic * gram @ gram) @ matrix
    return matrix
