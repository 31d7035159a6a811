"""Encodes a sound track anew where the output cannot hold its packets."""

from collections.abc import Iterator
from fractions import Fraction

import av
from av.container import OutputContainer

_PCM_OF_SAMPLES = {"u8": "pcm_u8", "s16": "pcm_s16le", "s32": "pcm_s32le", "flt": "pcm_f32le", "dbl": "pcm_f64le"}
# These decode to 32-bit words but hold at most 24 bits.
_AT_MOST_24_BITS = frozenset({"s302m", "pcm_dvd", "pcm_bluray", "pcm_s24le", "pcm_s24be", "pcm_s24daud", "truehd"})
ACCESS_SAMPLE_RATE = 48_000
ACCESS_BITS_PER_CHANNEL = 96_000


def lossless_codec(stream: av.AudioStream) -> str:
    """The PCM that holds every sample that the stream decodes to."""
    samples = stream.format.packed.name
    if samples == "s32" and stream.codec.canonical_name in _AT_MOST_24_BITS:
        return "pcm_s24le"
    return _PCM_OF_SAMPLES.get(samples, "pcm_f64le")


class SoundEncoder:
    def __init__(self, container: OutputContainer, source: av.AudioStream, codec: str, notices: list[str]) -> None:
        self._decoder, self._notices = source.codec_context, notices
        self._damage = f"audio track {source.index} has packets that cannot be decoded; they are left out"
        rate, layout = source.sample_rate, source.layout
        if codec == "aac":
            rate, layout = ACCESS_SAMPLE_RATE, av.AudioLayout("mono" if source.channels == 1 else "stereo")
        stream = container.add_stream(codec, rate, layout=layout, time_base=Fraction(1, rate))
        assert isinstance(stream, av.AudioStream)
        if codec == "aac":
            stream.bit_rate = ACCESS_BITS_PER_CHANNEL * layout.nb_channels
        self.stream = stream
        self._resampler: av.AudioResampler | None = None
        self._shape: tuple[str, str, int] | None = None
        self._next: int | None = None

    def __call__(self, packet: av.Packet | None) -> Iterator[av.Packet]:
        for frame in self._decode(packet):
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
            if self._damage not in self._notices:
                self._notices.append(self._damage)
            return []

    def _encode(self, frame: av.AudioFrame | None) -> Iterator[av.Packet]:
        rate = self.stream.sample_rate
        for part in self._resampler.resample(frame) if self._resampler else ():
            stated = round(part.pts * part.time_base * rate) if part.pts is not None and part.time_base else None
            # Samples are counted, because timestamps are rounded. Only a real gap moves the count.
            if self._next is None or (stated is not None and stated - self._next > rate // 50):
                self._next = stated or 0
            part.pts, part.time_base = self._next, Fraction(1, rate)
            self._next += part.samples
            yield from self.stream.encode(part)
