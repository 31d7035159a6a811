"""The pages of the archive, the queue, a film and a shot, and the shot table as a download."""

from dataclasses import asdict
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Query, Request
from fastapi.responses import HTMLResponse, RedirectResponse, StreamingResponse

from reelwright.errors import StoreError
from reelwright_flows.dashboard import queries, repair_queries
from reelwright_flows.dashboard.export import shots_csv
from reelwright_flows.dashboard.index import LogIndex
from reelwright_flows.dashboard.previews import CLIP_FRAMES, CLIP_RATE, frames_of
from reelwright_flows.dashboard.queries import FilmFilter, FilmOrder, Narrowing, Page, Row, Standing
from reelwright_flows.dashboard.rendering import link, render
from reelwright_flows.dashboard.timeline import lay_out, numbering_of

SHOT_CARDS = 60
QUEUE_ROWS = 40

router = APIRouter()


def _fresh_index(request: Request) -> LogIndex:
    index: LogIndex = request.app.state.index
    index.freshen()
    return index


Index = Annotated[LogIndex, Depends(_fresh_index)]
Count = Annotated[int, Query(ge=0, lt=2**31)]
Narrowed = Annotated[Narrowing, Depends()]
PageNumber = Annotated[int, Query(ge=1, lt=2**31)]


def page_from(template: str, index: LogIndex, **values: Any) -> HTMLResponse:
    return HTMLResponse(render(template, dest=index.store.url, warnings=index.warnings, **values))


def loading(index: LogIndex) -> HTMLResponse:
    return page_from("loading.html", index, files_read=index.files_read)


@router.get("/")
def archive(
    index: Index,
    search: str = "",
    show: FilmFilter = "all",
    order: FilmOrder = "status",
    descending: bool = False,
    page: PageNumber = 1,
) -> HTMLResponse:
    if not index.ready:
        return loading(index)
    view: dict[str, Any] = {"search": search, "show": show, "order": order, "descending": descending}
    films = queries.films(index, **view, page=page)
    return page_from("archive.html", index, totals=queries.totals(index), films=films, view=view)


@router.get("/queue")
def queue(
    request: Request,
    index: Index,
    narrowing: Narrowed,
    standing: Standing = "waiting",
    page: PageNumber = 1,
    side: Literal["before", "after"] | None = None,
    film: str = "",
    shot: Count = 0,
) -> HTMLResponse:
    """The pager asks for what lies on one side of a shot, because verdicts shift every page's number."""
    if not index.ready:
        return loading(index)
    offset = (page - 1) * QUEUE_ROWS
    if side:
        before, itself, _ = queries.queue_place(index, queries.shot(index, film, shot), standing, narrowing)
        offset = before + itself if side == "after" else before - QUEUE_ROWS
    return page_from(
        "queue.html",
        index,
        shots=queries.queue(index, standing, narrowing, offset, QUEUE_ROWS),
        standings=queries.standings(index, narrowing),
        causes=queries.causes(index, standing, narrowing),
        view={"standing": standing, **asdict(narrowing)},
        remaking=request.app.state.remaking,
    )


@router.get("/film")
def film(index: Index, film: str, start: Count = 0, stop: Count = 2**31 - 1, page: PageNumber = 1) -> HTMLResponse:
    if not index.ready:
        return loading(index)
    record, shots = queries.film(index, film), queries.film_shots(index, film)
    whole = range(record["frame_count"] or 0)
    span = whole[start:stop] or whole
    timeline, trouble = None, None
    try:
        timeline = lay_out(index.store, film, shots, span) if span and shots else None
    except StoreError as error:
        trouble = str(error)
    shown = [block.shot for block in timeline.blocks] if timeline else shots
    offset = (page - 1) * SHOT_CARDS
    cards = Page(shown[offset : offset + SHOT_CARDS], len(shown), offset, SHOT_CARDS)
    worst = max(shots, key=lambda shot: shot["review_score"], default=None)
    view = {"film": film} | ({} if span == whole else {"start": span.start, "stop": span.stop})
    return page_from(
        "film.html",
        index,
        film=record,
        timeline=timeline,
        trouble=trouble,
        cards=cards,
        view=view,
        worst=worst,
        numbering=numbering_of(record),
    )


@router.get("/frame")
def frame(index: Index, film: str, frame: Count, mark: str = "") -> RedirectResponse:
    shot = queries.shot_at(index, film, frame)["shot"]
    return RedirectResponse(link("/shot", film=film, shot=shot, frame=frame, mark=mark))


@router.get("/shot")
def shot(
    request: Request,
    index: Index,
    film: str,
    shot: Count,
    narrowing: Narrowed,
    frame: Annotated[int | None, Query(ge=0)] = None,
    standing: Standing | None = None,
) -> HTMLResponse:
    """With a standing, the previous and next shots are the queue's; without, the film's."""
    if not index.ready:
        return loading(index)
    record, row = queries.film(index, film), queries.shot(index, film, shot)
    view = {"standing": standing, **asdict(narrowing)}
    if standing:
        previous, following = queries.queue_neighbours(index, row, standing, narrowing)
        before, _, after = queries.queue_place(index, row, standing, narrowing)
    else:
        by_number = {each["shot"]: each for each in queries.film_shots(index, film)}
        previous, following = by_number.get(shot - 1), by_number.get(shot + 1)
        before, after = shot, len(by_number) - shot - 1
    frames, numbering = frames_of(row), numbering_of(record)
    player = {
        "film": film,
        "first": frames.start,
        "count": len(frames),
        "firstNumber": numbering.first_number,
        "timecodes": [numbering.timecode(each) for each in frames] if numbering.first_timecode else None,
        "frame": frame if frame is not None and frame in frames else row["review_frame"],
        "rate": record["frame_rate"] or CLIP_RATE,
        "clipFrames": CLIP_FRAMES,
        "clipRate": CLIP_RATE,
        "clip": _picture_link("/clip", row),
        "still": _picture_link("/still", row),
        "upcoming": following and _opening_clip(following),
    }
    return page_from(
        "shot.html",
        index,
        film=record,
        shot=row,
        previous=previous,
        following=following,
        view=view,
        player=player,
        boxes=repair_queries.boxes(index, film, frames),
        unapplied=repair_queries.unapplied(index, film),
        remaking=request.app.state.remaking,
        place=(before + 1, before + 1 + after),
    )


def _picture_link(path: str, shot: Row, **more: int) -> str:
    return link(path, film=shot["film"], shot=shot["shot"], v=shot["run_id"], **more)


def _opening_clip(shot: Row) -> str:
    return _picture_link("/clip", shot, part=(shot["review_frame"] - shot["first_frame"]) // CLIP_FRAMES)


@router.get("/shots.csv")
def download(index: Index, film: str | None = None) -> StreamingResponse:
    if not index.ready:
        raise StoreError("The logs are still being read. Try again in a moment.")
    headers = {"Content-Disposition": 'attachment; filename="shots.csv"'}
    return StreamingResponse(shots_csv(index, film), media_type="text/csv; charset=utf-8", headers=headers)
