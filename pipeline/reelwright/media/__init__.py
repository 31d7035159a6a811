"""Finds, probes, reads, encodes and joins films. Samples are NumPy planes in the source's own type."""

from reelwright.media.files import open_film, read_video, to_array, write_video
from reelwright.media.info import Colour, FilmInfo, FrameIndex, Video
from reelwright.media.join.folder import check_images, finish_images, place_images
from reelwright.media.join.joining import join_segments
from reelwright.media.join.pieces import Joined, Segment, SegmentError
from reelwright.media.listing.films import Listing, find_films, list_films
from reelwright.media.listing.published import HELD_FRAMES, open_output
from reelwright.media.output import Kind, Output, OutputSettings, assumed_matrix, is_log, plan_output
from reelwright.media.planes import frame_md5, layout_name
from reelwright.media.read.probing import probe
from reelwright.media.read.reading import read_frames
from reelwright.media.read.remarks import Remark, with_remarks
from reelwright.media.source import FilmSource
from reelwright.media.stored_info import info_from_bytes, info_to_bytes
from reelwright.media.write.conversion import luma_weights
from reelwright.media.write.images import write_images
from reelwright.media.write.segments import SegmentWriter, write_segment

__all__ = [
    "HELD_FRAMES",
    "Colour",
    "FilmInfo",
    "FilmSource",
    "FrameIndex",
    "Joined",
    "Kind",
    "Listing",
    "Output",
    "OutputSettings",
    "Remark",
    "Segment",
    "SegmentError",
    "SegmentWriter",
    "Video",
    "assumed_matrix",
    "check_images",
    "find_films",
    "finish_images",
    "frame_md5",
    "info_from_bytes",
    "info_to_bytes",
    "is_log",
    "join_segments",
    "layout_name",
    "list_films",
    "luma_weights",
    "open_film",
    "open_output",
    "place_images",
    "plan_output",
    "probe",
    "read_frames",
    "read_video",
    "to_array",
    "with_remarks",
    "write_images",
    "write_segment",
    "write_video",
]
