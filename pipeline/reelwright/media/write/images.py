"""Encodes frames as DPX, TIFF or EXR files, with the headers that their sources had."""

from functools import cached_property

from reelwright.media.formats import dpx, exr, scan_headers, tiff
from reelwright.media.orientation import code_of
from reelwright.media.output import Output
from reelwright.media.read.demuxing import open_video
from reelwright.media.source import FilmSource
from reelwright.pixels import Planes

# Bytes. Room for a DPX header with user data.
HEADER_BYTES = 1 << 16


class ImageEncoder:
    def __init__(self, output: Output, source: FilmSource | None) -> None:
        self._output, self._source = output, source

    def __call__(self, planes: Planes, frame: int) -> tuple[bytes | bytearray, Planes]:
        """The file, and what it decodes to."""
        output = self._output
        if output.kind == "exr":
            return exr.encode(
                planes, output.video, self._source_file(frame, -1), output.timecode_at(output.slot(frame))
            )
        if output.kind == "tiff":
            return tiff.encode(planes, output.video), planes
        return dpx.encode(planes, output.video.format.bits, self._dpx_header(frame)), planes

    def _dpx_header(self, frame: int) -> bytes:
        output, source = self._output, self._source
        timecode = output.timecode_at(output.slot(frame))
        if source and source.is_sequence:
            header = self._source_file(frame, HEADER_BYTES)
            if dpx.is_header(header) and HEADER_BYTES < dpx.header_length(header) < source.frame_file(frame).size:
                header = self._source_file(frame, dpx.header_length(header))
        else:
            header = scan_headers.header_of(self._carried, frame)
        # An orientation that the header does not share has been given to the master since, or the header is damaged.
        if not dpx.is_header(header) or code_of(dpx.display_matrix(header)) != code_of(output.video.display_matrix):
            return dpx.with_timecode(dpx.new_header(output.video), timecode)
        header = header[: dpx.header_length(header)]
        return (
            dpx.with_timecode(header, timecode)
            if source and source.is_sequence and not source.has_frame(frame)
            else header
        )

    @cached_property
    def _carried(self) -> bytes:
        if self._source is None or not self._output.keeps_headers:
            return b""
        with open_video(self._source) as container:
            return scan_headers.attached(container)

    def _source_file(self, frame: int, size: int) -> bytes:
        source = self._source
        if source is None or not source.is_sequence or not self._output.keeps_headers:
            return b""
        return source.read_file(source.frame_file(frame), size)
