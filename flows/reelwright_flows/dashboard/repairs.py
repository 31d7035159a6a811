"""Review by the repair: the sheet, the marks on a frame, and the decisions that either leads to."""

from typing import Annotated, Literal

from fastapi import APIRouter, HTTPException, Request
from fastapi.responses import HTMLResponse
from pydantic import BaseModel, Field

from reelwright.review import decisions
from reelwright.review.verdicts import accepted_repairs_key, mark_repairs
from reelwright.store.layout import Layout
from reelwright_flows.dashboard import queries, repair_queries
from reelwright_flows.dashboard.footage import open_footage
from reelwright_flows.dashboard.index import LogIndex
from reelwright_flows.dashboard.pages import Count, Index, loading, page_from
from reelwright_flows.dashboard.rectangles import Rectangle
from reelwright_flows.dashboard.repair_queries import RepairStanding

router = APIRouter()

Number = Annotated[int, Field(ge=0, lt=2**31)]
Share = Annotated[float, Field(ge=0, le=1)]


class RepairVerdict(BaseModel):
    film: str
    repairs: dict[str, Number]
    """The frame of each, by its ID. A drawn box can be withdrawn in the same way."""
    verdict: Literal["accepted", "rejected"] | None


class DrawnBox(BaseModel):
    film: str
    kind: Literal["protected", "forced"]
    first_frame: Number
    frame_count: Number
    edges: tuple[Share, Share, Share, Share]
    """Left, top, right and bottom, as fractions of the picture on the screen."""


class Apply(BaseModel):
    film: str = ""
    """Empty for every film."""
    restore_shot: Number | None = None
    """An undone shot that is to be restored again."""


@router.get("/repairs")
def sheet(
    request: Request,
    index: Index,
    film: str = "",
    shot: Count | None = None,
    standing: RepairStanding = "waiting",
    offset: Count = 0,
) -> HTMLResponse:
    if not index.ready:
        return loading(index)
    if film:
        queries.film(index, film)
    scope = None if shot is None else queries.shot(index, film, shot)
    repairs = repair_queries.sheet(index, standing, film, scope, offset)
    return page_from(
        "repairs.html",
        index,
        repairs=repairs,
        films=queries.films_named(index, [row["film"] for row in repairs.rows]),
        counts=repair_queries.counts(index, film, scope),
        unapplied=repair_queries.unapplied(index, film),
        view={"film": film, "shot": shot, "standing": standing},
        remaking=request.app.state.remaking,
    )


@router.get("/marks")
def marks(request: Request, film: str, frame: Count) -> list[dict[str, object]]:
    """The repairs, boxes and picture area of a frame, each placed by fractions of the picture on the screen."""
    index: LogIndex = request.app.state.index
    queries.film(index, film)
    footage = open_footage(index.store, film)
    video, sizes = footage.video, footage.shown_size * 2
    rows = {row["repair"]: row | {"kind": "repair"} for row in repair_queries.in_frame(index, film, frame)}
    rows |= {row["id"]: row for row in repair_queries.boxes(index, film, range(frame, frame + 1)) if row["wanted"]}
    if area := footage.picture_area(frame):
        rows["area"] = area._asdict() | {"kind": "area"}
    return [
        {
            "id": name,
            "kind": row["kind"],
            "place": [value / size for value, size in zip(Rectangle.of(row).shown(video), sizes, strict=True)],
        }
        for name, row in rows.items()
    ]


@router.post("/repairs/verdict")
def decide(request: Request, given: RepairVerdict) -> dict[str, object]:
    """Accepting never lifts a rejection, which may be another reviewer's."""
    index: LogIndex = request.app.state.index
    queries.film(index, film := given.film)
    if given.verdict == "rejected":
        decisions.reject_repairs(index.store, film, given.repairs)
    else:
        mark_repairs(index.store, film, given.repairs, accepted=bool(given.verdict))
        index.reread("accepted_repairs", film, accepted_repairs_key(film))
    if not given.verdict:
        decided = {box.id for box in decisions.read_decisions(index.store, film).boxes}
        decisions.withdraw(index.store, film, decided & given.repairs.keys())
    index.reread("boxes", film, Layout(film).boxes)
    return {"verdict": given.verdict}


@router.post("/box")
def draw(request: Request, drawn: DrawnBox) -> dict[str, str]:
    index: LogIndex = request.app.state.index
    queries.film(index, film := drawn.film)
    footage = open_footage(index.store, film)
    video, sizes = footage.video, footage.shown_size * 2
    left, top, right, bottom = (round(edge * size) for edge, size in zip(drawn.edges, sizes, strict=True))
    place = Rectangle(left, top, max(right - left, 1), max(bottom - top, 1)).stored(video)
    frames = range(drawn.first_frame, drawn.first_frame + drawn.frame_count)
    box = decisions.add_box(index.store, film, drawn.kind, frames, *place)
    index.reread("boxes", film, Layout(film).boxes)
    return {"id": box.id}


@router.post("/apply", status_code=202)
def apply(request: Request, asked: Apply) -> dict[str, bool]:
    index: LogIndex = request.app.state.index
    films, remaking = list(repair_queries.unapplied(index, asked.film)), request.app.state.remaking
    if asked.restore_shot is not None and not remaking.running:
        queries.shot(index, asked.film, asked.restore_shot)
        decisions.withdraw(index.store, asked.film, shots=[asked.restore_shot])
        films = [asked.film]
    if not remaking.start({film: [] for film in films}):
        raise HTTPException(409, "Other masters are being changed. Try again when that is done.")
    return {"running": True}
