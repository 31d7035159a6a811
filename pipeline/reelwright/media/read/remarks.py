"""What shows only when every frame is decoded: concealed damage, and changes in how the picture is to be shown."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from reelwright.media.info import LOST, FilmInfo

Remark = tuple[int, str, str]
"""A frame, and either `CONCEALED`, or what describes the picture from there on with its value."""

CONCEALED = "concealed"
NAMED = 8


def with_remarks(info: FilmInfo, remarks: Iterable[Sequence]) -> FilmInfo:
    """The remarks may come from ranges that overlap, in any order."""
    ordered = sorted(set(map(tuple, remarks)))
    concealed = tuple(frame for frame, kind, _ in ordered if kind == CONCEALED)
    notices = _concealment(info, concealed) if concealed else []
    for kind in sorted({kind for _, kind, _ in ordered} - {CONCEALED}):
        values = [(frame, value) for frame, own, value in ordered if own == kind]
        changes = [f"to {now} at frame {frame}" for (frame, now), (_, then) in zip(values[1:], values) if now != then]  # noqa: B905
        if changes:
            notices.append(f"its {kind} changes from {values[0][1]} {_some(changes)}; the master states only the first")
    return replace(info, concealed=concealed, notices=(*info.notices, *notices))


def _concealment(info: FilmInfo, concealed: Sequence[int]) -> list[str]:
    notices = [f"damaged or missing, and replaced by a neighbour: {_name_frames(concealed)}"]
    # A frame may be predicted from any that is stored before it, back to the key frame that precedes its showing.
    index, dependent = info.index, set[int]()
    keys = np.append(index.entry_points["frame"], info.count)
    for frame in concealed if 1 < len(keys) <= info.count else ():
        group = int(np.searchsorted(keys, frame, "right"))
        near = np.arange(max(frame - 16, 0), keys[group])
        stored_later = index.packets[near] > index.packets[frame] if index.packets[frame] != LOST else False
        dependent.update(near[((near > frame) | stored_later) & ~np.isin(near, keys)].tolist())
    if dependent := dependent - set(concealed):
        notices.append(f"predicted from those, and so perhaps marked too: {_name_frames(sorted(dependent))}")
    return notices


def _name_frames(frames: Sequence[int]) -> str:
    runs = np.split(np.array(frames), np.flatnonzero(np.diff(frames) > 1) + 1)
    named = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return f"frame{'s' * (len(frames) > 1)} {_some(named)}"


def _some(items: Sequence[str]) -> str:
    return ", ".join(items[:NAMED]) + (f" and {len(items) - NAMED} more" if len(items) > NAMED else "")
