"""How a run tells its caller what is going on."""

from reelwright.job.jobs import FilmResult


class Progress:
    """Override what you want to hear of. The methods are called from several threads."""

    def planned(self, film: str, frames: int, finished: int) -> None:
        """A pass over the film's `frames` begins, for its master or a derived copy. Checkpoints hold `finished`."""

    def advanced(self, film: str, frames: int) -> None:
        """So many more frames are done."""

    def ended(self, result: FilmResult) -> None:
        """The film is done, has failed or was left for later."""
