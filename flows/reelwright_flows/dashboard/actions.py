"""What a person can change: verdicts, and putting rejected shots back."""

import threading

from fastapi import APIRouter, HTTPException, Request
from pydantic import BaseModel, Field

from reelwright.errors import ReelwrightError
from reelwright.review.verdicts import Verdict
from reelwright_flows.dashboard import queries
from reelwright_flows.dashboard.index import LogIndex
from reelwright_flows.dashboard.rendering import STANDINGS

router = APIRouter()


class Decision(BaseModel):
    film: str
    shot: int = Field(ge=0, lt=2**31)
    fingerprint: int
    verdict: Verdict | None


class Undoing:
    """Runs `undo --rejected` in the background: joining a long film again takes minutes."""

    def __init__(self, index: LogIndex) -> None:
        self.errors: list[str] = []
        self._index = index
        self._busy = threading.Lock()

    @property
    def running(self) -> bool:
        return self._busy.locked()

    def start(self) -> None:
        if self._busy.acquire(blocking=False):
            self.errors = []
            threading.Thread(target=self._run, daemon=True).start()

    def _run(self) -> None:
        try:
            self._undo()
            self._index.refresh()
        except ReelwrightError as error:
            self.errors.append(str(error))
        finally:
            self._busy.release()

    def _undo(self) -> None:
        from reelwright.review.undo import undo_rejected  # it brings torch, which nothing else here needs

        self.errors += [
            f"{result.film}: {result.reason}" for result, _ in undo_rejected(self._index.store) if not result.done
        ]


@router.post("/verdict")
def decide(request: Request, decision: Decision) -> dict[str, object]:
    index: LogIndex = request.app.state.index
    shot = queries.shot(index, decision.film, decision.shot)
    if shot["fingerprint"] != decision.fingerprint or shot["undone"]:
        raise HTTPException(409, "This shot has changed since the page was loaded. Reload it and look again.")
    index.decide(shot, decision.verdict)
    standing = queries.shot(index, decision.film, decision.shot)["standing"]
    return {"standing": standing, "label": STANDINGS[standing], "counts": queries.standings(index)}


@router.post("/undo", status_code=202)
def undo(request: Request) -> dict[str, bool]:
    request.app.state.undoing.start()
    return {"running": True}
