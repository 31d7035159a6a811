"""Encodes a sound track anew where the output cannot hold its packets, or would play them at the wrong time."""

from collections.abc import Iterator
from fractions import Fraction

import av
from av.container import OutputContainer

from reelwright.media.read.sound import GAP, pcm_rate

_PCM_OF_SAMPLES = {"u8": "pcm_u8", "s16": "pcm_s16le", "s32": "pcm_s32le", "flt": "pcm_f32le", "dbl": "pcm_f64le"}
# These decode to 32-bit words but hold at most 24 bits.
_AT_MOST_24_BITS = frozenset({"s302m", "pcm_dvd", "pcm_bluray", "pcm_s24le", "pcm_s24be", "pcm_s24daud", "truehd"})
# Seconds. ASF's timestamps stray so far, and a master is not cut for that.
JITTER = 0.1
ACCESS_SAMPLE_RATE = 48_000
ACCESS_BITS_PER_CHANNEL = 96_000


def lossless_codec(stream: av.AudioStream) -> str:
    """The PCM that holds every sample that the stream decodes to."""
    samples = stream.format.packed.name
    if samples == "s32" and stream.codec.canonical_name in _AT_MOST_24_BITS:
        return "pcm_s24le"
    return _PCM_OF_SAMPLES.get(samples, "pcm_f64le")


class SoundEncoder:
    """Its samples follow one another: silence fills a gap, and what overlaps is cut.

    Matroska keeps a gap in its timestamps instead. WAV has none, so there the samples start at time zero.
    """

    def __init__(
        self,
        container: OutputContainer,
        source: av.AudioStream,
        codec: str,
        notices: list[str],
        rate: int | None = None,
    ) -> None:
        self._decoder, self._notices, self._track = source.codec_context, notices, f"audio track {source.index}"
        self._keeps_samples = container.format.name == "matroska" and not rate
        if rate:
            self._note(f"changes its sample rate, and is resampled to {rate} Hz throughout")
        rate, layout = rate or source.sample_rate, source.layout
        if codec == "aac":
            rate, layout = ACCESS_SAMPLE_RATE, av.AudioLayout("mono" if source.channels == 1 else "stereo")
        stream = container.add_stream(codec, rate, layout=layout, time_base=Fraction(1, rate))
        assert isinstance(stream, av.AudioStream)
        if codec == "aac":
            stream.bit_rate = ACCESS_BITS_PER_CHANNEL * layout.nb_channels
        self.stream, self._muxer = stream, container.format.name
        self._resampler: av.AudioResampler | None = None
        self._shape: tuple[str, str, int] | None = None
        self._next: int | None = None

    def __call__(self, packet: av.Packet | None) -> Iterator[av.Packet]:
        for frame in self._decode(packet):
            if packet is not None and self._decoder.name == "pcm_s16le":
                frame.sample_rate = pcm_rate(packet)
            # Broadcasts change between stereo and surround in mid-track.
            if (shape := (frame.format.name, frame.layout.name, frame.sample_rate)) != self._shape:
                yield from self._encode(None)
                self._resampler = av.AudioResampler(self.stream.format, self.stream.layout, self.stream.sample_rate)
                self._shape = shape
            yield from self._encode(frame)
        if packet is None:
            yield from self._encode(None)
            yield from self.stream.encode(None)

    def _decode(self, packet: av.Packet | None) -> list[av.AudioFrame]:
        try:
            return self._decoder.decode(packet)
        except av.InvalidDataError:  # A recording often starts or ends within a packet.
            self._note("has packets that cannot be decoded; they are left out")
            return []

    def _encode(self, frame: av.AudioFrame | None) -> Iterator[av.Packet]:
        rate = self.stream.sample_rate
        for part in self._resampler.resample(frame) if self._resampler else ():
            stated = round(part.pts * part.time_base * rate) if part.pts is not None and part.time_base else None
            if self._next is None and self._muxer != "wav":
                self._next = stated
            # Samples are counted, because timestamps are rounded. Only a real gap or overlap moves the count.
            late = 0 if stated is None else stated - (self._next or 0)
            if abs(late) <= (GAP if self._next is not None else 0.001) * rate:
                late = 0
            elif self._keeps_samples and late > -JITTER * rate:
                self._next, late = (self._next or 0) + max(late, 0), 0
            elif self._next is not None:
                self._note(
                    "has gaps, which are filled with silence" if late > 0 else "overlaps itself, and is cut there"
                )
            for start in range(0, late, rate):
                yield from self._append(_silence(part, min(late - start, rate)))
            if part.samples > -late:
                yield from self._append(_after(part, -late) if late < 0 else part)

    def _append(self, part: av.AudioFrame) -> list[av.Packet]:
        part.pts, part.time_base = self._next or 0, Fraction(1, self.stream.sample_rate)
        self._next = part.pts + part.samples
        return self.stream.encode(part)

    def _note(self, text: str) -> None:
        if f"{self._track} {text}" not in self._notices:
            self._notices.append(f"{self._track} {text}")


def _silence(like: av.AudioFrame, samples: int) -> av.AudioFrame:
    frame = av.AudioFrame(like.format, like.layout, samples)
    frame.sample_rate = like.sample_rate
    for plane in frame.planes:
        plane.update((b"\x80" if like.format.name.startswith("u8") else b"\0") * plane.buffer_size)
    return frame


def _after(whole: av.AudioFrame, skipped: int) -> av.AudioFrame:
    frame = _silence(whole, whole.samples - skipped)
    width = whole.format.bytes * (1 if whole.format.is_planar else whole.layout.nb_channels)
    for plane, given in zip(frame.planes, whole.planes, strict=True):
        plane.update(bytes(given)[skipped * width : whole.samples * width].ljust(plane.buffer_size, b"\0"))
    return frame
