"""What a person can decide about shots: verdicts, and putting rejected ones back."""

from collections import defaultdict

from fastapi import APIRouter, HTTPException, Request
from fastapi.responses import JSONResponse
from pydantic import BaseModel, Field

from reelwright.review.verdicts import ANY, OverruledError, Verdict, record_verdict, verdicts_key
from reelwright_flows.dashboard import queries
from reelwright_flows.dashboard.index import LogIndex
from reelwright_flows.dashboard.queries import EVERYTHING, Narrowing
from reelwright_flows.dashboard.rendering import STANDINGS

router = APIRouter()


class ShotVerdict(BaseModel):
    film: str
    shot: int = Field(ge=0, lt=2**31)
    fingerprint: int
    verdict: Verdict | None
    seen: Verdict | None = None
    """The verdict that the page showed. If it is given, no other is replaced."""
    narrowing: Narrowing = EVERYTHING
    """For the counts in the answer."""


class Undo(BaseModel):
    narrowing: Narrowing = EVERYTHING
    shots: int | None = None
    """How many rejected shots the page showed."""


@router.post("/verdict")
def decide(request: Request, given: ShotVerdict) -> JSONResponse:
    index: LogIndex = request.app.state.index
    shot, refusal = queries.shot(index, given.film, given.shot), {}
    being_undone = given.shot in request.app.state.remaking.shots.get(given.film, ())
    if shot["fingerprint"] != given.fingerprint or shot["undone"] or being_undone:
        raise HTTPException(409, f"Shot {given.shot} of {given.film} has changed. Reload the page and look again.")
    try:
        record_verdict(index.store, shot, given.verdict, [given.seen] if "seen" in given.model_fields_set else ANY)
    except OverruledError as error:
        refusal = {"error": f"{error} Yours was not stored. Give it again to overrule them."}
    index.reread("verdicts", given.film, verdicts_key(given.film))
    shot = queries.shot(index, given.film, given.shot)
    answer = {"verdict": shot["verdict"], "standing": shot["standing"], "label": STANDINGS[shot["standing"]]}
    return JSONResponse(
        answer | refusal | {"counts": queries.standings(index, given.narrowing)}, 409 if refusal else 200
    )


@router.post("/undo", status_code=202)
def undo(request: Request, asked: Undo | None = None) -> dict[str, bool]:
    index: LogIndex = request.app.state.index
    asked = asked or Undo()
    index.refresh_logs()  # a run, or another dashboard, may have changed a shot or its verdict
    rejected, by_film = queries.queue(index, "rejected", asked.narrowing, size=2**31).rows, defaultdict(list)
    if asked.shots not in (None, len(rejected)):
        raise HTTPException(409, "The rejected shots have changed, so nothing was undone. Reload the page.")
    for shot in rejected:
        by_film[shot["film"]].append(shot["shot"])
    if not request.app.state.remaking.start(by_film):
        raise HTTPException(409, "Other masters are being changed. Try again when that is done.")
    return {"running": True}
