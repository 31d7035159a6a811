"""What a run is asked to do, in plain values. It is a Prefect parameter, so it never holds a credential."""

import os
import re
from dataclasses import dataclass, field, replace
from datetime import datetime, time, timedelta
from fractions import Fraction
from typing import Literal, Self

from reelwright.errors import UsageError

Engine = Literal["auto", "inline", "ray"]
SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


@dataclass(frozen=True)
class RunRequest:
    sources: list[str]
    dest: str
    preset: str | None = None
    config: str | None = None
    overrides: list[str] = field(default_factory=list)
    engine: Engine = "auto"
    ray_address: str | None = None
    workers: int | None = None
    chunk_frames: int | None = None
    frame_rate: str | None = None
    until: str | None = None
    watching: bool = False
    """A pass of `watch`: films that another run holds are left to it."""
    settle_s: float = 0
    max_attempts: int | None = None
    replace: bool = False

    def __post_init__(self) -> None:
        if self.ray_address and self.engine == "inline":
            raise UsageError("--ray-address cannot go with --engine inline. Leave one of them out.")
        self.rate()
        self.deadline()

    def rate(self) -> Fraction | None:
        if self.frame_rate is None:
            return None
        if not re.fullmatch(r"\d{1,9}(\.\d{1,9}|/[1-9]\d{0,8})?", self.frame_rate) or not Fraction(self.frame_rate):
            raise UsageError(f"--frame-rate {self.frame_rate}: write a positive rate, such as 24, 16.5 or 24000/1001.")
        return Fraction(self.frame_rate)

    def deadline(self, now: datetime | None = None) -> datetime | None:
        """A time of day means its next occurrence on the local clock."""
        if self.until is None:
            return None
        now = now or datetime.now()
        try:
            if not re.fullmatch(r"\d\d?(:\d\d){1,2}", self.until):
                return datetime.fromisoformat(self.until)
            hour, minute, second = [*map(int, self.until.split(":")), 0][:3]
            today = datetime.combine(now, time(hour, minute, second))
        except ValueError:
            raise UsageError(f"--until {self.until}: write a time such as 07:00, or 2030-01-31T07:00.") from None
        return today if today > now else today + timedelta(days=1)

    def anchored(self) -> Self:
        """The same request for a process in another folder."""
        config = self.config and _absolute(self.config)
        return replace(self, sources=list(map(_absolute, self.sources)), dest=_absolute(self.dest), config=config)


def _absolute(place: str) -> str:
    return place if "://" in place else os.path.abspath(os.path.expanduser(place))


def parse_duration(text: str, option: str) -> float:
    """The seconds in `90s`, `10m` or `1h30m`."""
    spelled = text.lower().replace(" ", "")
    if spelled != "0" and not re.fullmatch(r"(\d{1,6}(\.\d+)?[smhd])+", spelled):
        raise UsageError(f"{option} {text}: write a duration such as 30s, 10m or 1h30m.")
    return sum(float(number) * SECONDS[unit] for number, unit in re.findall(r"([\d.]+)([smhd])", spelled))
