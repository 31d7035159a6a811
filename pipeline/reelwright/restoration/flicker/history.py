"""The chain of adjacent estimates: how a picture would look under the flicker of each picture in its window."""

from torch import Tensor
from torch.nn import functional

from reelwright.restoration.flicker.model import GRID, change, tones

# Of the substitution that traces a history.
ROUNDS = 3
PROBE_STEP = 2
"""The history is traced on the cells that lie this far apart."""


def at_probes(cells: Tensor) -> Tensor:
    return cells.unflatten(-1, GRID)[..., ::PROBE_STEP, ::PROBE_STEP].flatten(-2)


def trace(own: Tensor, gains: Tensor, fields: Tensor, yuv: bool) -> Tensor:
    """(T, planes, n + 1, probes): the values `own` (T, planes, probes), carried from the middle through n steps.

    A step has a log gain (T, planes, n), and each tone's field (3, T, planes, n, probes) for what that leaves.
    It acts on the grey levels that the steps before it made, so the chain is found by repeated substitution.
    """
    log_gains, own = _chain(gains[..., None]), own[:, :, None]
    halfway, history = _halfway(log_gains).exp_(), own
    for turn in range(ROUNDS):
        values = (_halfway(history) if turn else own) * halfway
        history = _chain(change(fields.unbind(), *tones(values, yuv)).div_(halfway)).add_(own)
    return log_gains.exp_() * history


def _chain(steps: Tensor) -> Tensor:
    total = functional.pad(steps, (0, 0, 1, 0)).cumsum_(2)
    return total - total[:, :, total.shape[2] // 2, None]


def _halfway(history: Tensor) -> Tensor:
    return history[:, :, 1:].lerp(history[:, :, :-1], 0.5)
