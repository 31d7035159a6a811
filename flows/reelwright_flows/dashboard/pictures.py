"""Thumbnails, stills, crops and clips. A request names a film in the logs, never a file."""

from fastapi import APIRouter, Request, Response

from reelwright_flows.dashboard import previews, queries, repair_queries
from reelwright_flows.dashboard.crops import square_around, strip
from reelwright_flows.dashboard.footage import display_aspect, open_footage
from reelwright_flows.dashboard.index import LogIndex
from reelwright_flows.dashboard.pages import Count
from reelwright_flows.dashboard.queries import NotFoundError
from reelwright_flows.dashboard.rectangles import Rectangle
from reelwright_flows.dashboard.rendering import link

# The addresses carry the run that published the film, so another result has another address.
KEEP = {"Cache-Control": "private, max-age=86400"}
BLANK = b'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 4 3"/>'

router = APIRouter()


@router.get("/thumbnail")
def thumbnail(request: Request, film: str, shot: Count = 0) -> Response:
    index: LogIndex = request.app.state.index
    if not index.rows("SELECT 1 FROM films WHERE film = $film", film=film):
        raise NotFoundError(f"There is no film {film} here.")
    jpeg = previews.thumbnail(index.store, film, shot)
    return Response(jpeg, 200, KEEP, "image/jpeg") if jpeg else Response(BLANK, media_type="image/svg+xml")


@router.get("/still")
def still(request: Request, film: str, shot: Count, frame: Count) -> Response:
    index: LogIndex = request.app.state.index
    if frame not in previews.frames_of(queries.shot(index, film, shot)):
        raise NotFoundError(f"Frame {frame} is not in shot {shot}.")
    footage = open_footage(index.store, film)
    about = {"Reelwright-Picture": link("", aspect=display_aspect(footage.video), notice=footage.notice)}
    return Response(previews.still(footage, frame), 200, about | ({} if footage.notice else KEEP), "image/png")


@router.get("/crop")
def crop(request: Request, film: str, frame: Count, left: Count, top: Count, width: Count, height: Count) -> Response:
    index: LogIndex = request.app.state.index
    queries.shot_at(index, film, frame)
    footage, place = open_footage(index.store, film), Rectangle(left, top, width, height)
    square = square_around(place.shown(footage.video), max(footage.shown_size))
    images = footage.around(frame, repair_queries.frames_sharing(index, film, frame, place), square)
    return Response(strip(images, square), 200, KEEP, "image/png")


@router.get("/clip")
def clip(request: Request, film: str, shot: Count, part: Count = 0) -> Response:
    index: LogIndex = request.app.state.index
    video = previews.clip(index.store, queries.shot(index, film, shot), part)
    return Response(video, media_type="video/mp4")
