"""Finds the frames that a demuxer has passed over in silence. `packets` are rows of `indexing.PACKET`."""

import numpy as np

from reelwright.media import limits
from reelwright.media.read.decoding import undecodable
from reelwright.media.source import FilmSource

# More than Matroska's cluster and block headers take.
MAX_OVERHEAD_BYTES = 128
# Steps of the clock. A longer one leaves room for a frame, which a repeated field does not.
HOLE = 1.75
# Packets: how far from a hole the demuxer's mark may lie.
NEAR = 8
LOSS = "the file is damaged there, and frames are lost"


def check_length(
    source: FilmSource,
    packets: np.ndarray,
    shown: np.ndarray,
    step: int,
    promised: int,
    listed: int,
    demuxer: str,
) -> int:
    """The header has `promised` slots, and the index has `listed` packets. Returns the empty slots at the end."""
    # In a transport stream the mark is for a counter, which also jumps where recordings were joined.
    if demuxer not in ("mpegts", "mpeg") and len(corrupt := np.flatnonzero(packets["corrupt"][shown])):
        raise source.fault(undecodable(int(corrupt[0]), "the file is cut short or damaged there", concealable=False))
    if demuxer == "dv" and packets["position"][-1] + packets["size"][-1] > source.files[0].size:
        raise source.fault(undecodable(len(shown) - 1, "the file is cut short there", concealable=False))
    short = promised - max(len(packets), int(packets["dts"].max()) + step)
    if promised > limits.MAX_FRAMES or short <= 0:
        return 0
    # Capture programs fill the slots of dropped frames with empty chunks, also at the end.
    if demuxer == "avi" and listed == len(packets) and short <= max(len(packets), limits.MAX_CONCEALED):
        return short
    if short > (0 if demuxer == "mxf" else max(2 * step, promised // 100)):
        cause = f"the file promises {promised // step} frames, but some are lost or it is cut short"
        raise source.fault(undecodable(len(shown), cause, concealable=False))
    return 0


def lost_frames(
    source: FilmSource,
    packets: np.ndarray,
    shown: np.ndarray,
    times: np.ndarray,
    cues: np.ndarray,
    step: int,
    demuxer: str,
    conceal: bool,
    notices: list[str],
) -> np.ndarray:
    """Their timestamps. Unless they are to be concealed, the film is refused."""
    holes = (np.flatnonzero(np.diff(times) > HOLE * step) + 1).tolist()
    orphans = cues[:0]
    if "matroska" in demuxer:
        # Damage leaves cues without a frame, or else a hole both in time and in the bytes.
        stored = np.sort(packets["pts"])
        orphans = cues[np.searchsorted(stored, cues - step // 2) == np.searchsorted(stored, cues + step // 2, "right")]
        cued, skips = set(np.searchsorted(times, orphans).tolist()), packets["skipped"] > MAX_OVERHEAD_BYTES
        holes = [frame for frame in holes if frame in cued or skips[shown[frame - 1] + 1 : shown[frame] + 1].any()]
        orphans = orphans[~np.isin(np.searchsorted(times, orphans), holes)]
    elif demuxer == "mpegts":
        holes = [
            frame for frame in holes if packets["corrupt"][max(shown[frame] - NEAR, 0) : shown[frame] + NEAR].any()
        ]
        if holes and not conceal:  # Recordings that were joined look the same.
            notices.append(f"its stream breaks off before frame {holes[0]}, and frames may be missing there")
            holes = []
    elif demuxer != "dv":
        holes = []
    lost = [np.unique(orphans).astype(np.int64)]
    for frame in holes:
        steps = round((times[frame] - times[frame - 1]) / step)
        if steps <= limits.MAX_CONCEALED:
            lost.append(np.linspace(times[frame - 1], times[frame], steps + 1)[1:-1].round().astype(np.int64))
        elif demuxer != "mpegts":
            raise source.fault(undecodable(frame, LOSS, concealable=False))
    found = np.sort(np.concatenate(lost))
    if len(found) and not conceal:
        raise source.fault(undecodable(int(np.searchsorted(times, found[0])), LOSS))
    return found
