"""Time and memory against a film's length, on the Ray engine."""

from benchmarks.grainy_film import write_film
from benchmarks.process_tree import measure

HEIGHT, WIDTH = 144, 192
"""Small, so that whatever is kept for each frame shows beside the frames themselves."""
BASELINE, LENGTHS = 50, (1000, 10_000)


def run(options) -> None:
    def restored(frames, dest):
        film = write_film(options.scratch / f"{frames}.mkv", frames, HEIGHT, WIDTH)
        return measure(options.scratch, "restore", film, "-o", options.scratch / dest, "--engine=ray")

    restored(1, "makes Prefect's database")
    start = restored(BASELINE, "baseline")
    print(f"| frames of {WIDTH}×{HEIGHT} | ms a frame | processor ms a frame | driver MB | worker MB |")
    print("| --- " * 5 + "|")
    for frames in LENGTHS:
        done, per_frame = restored(frames, str(frames)), 1000 / (frames - BASELINE)
        wall, cpu = (done.seconds - start.seconds) * per_frame, (done.cpu_seconds - start.cpu_seconds) * per_frame
        print(
            f"| {frames:,} | {wall:.1f} | {cpu:.1f} | {done.driver_bytes / 1e6:.0f} | {done.worker_bytes / 1e6:.0f} |"
        )
