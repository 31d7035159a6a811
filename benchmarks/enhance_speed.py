"""The whole `enhance` command on standard definition: start-up, the master, and then the copy."""

from benchmarks.enhance_baselines import ffmpeg
from benchmarks.grainy_film import write_film
from benchmarks.process_tree import measure

FRAMES = 60
OPTIONS = {"--denoise": False, "--deblur": False, "--deinterlace": True, "--upscale=2": True, "--upscale=4": False}
"""Each with whether its film is interlaced."""
IN_COLOUR = "format=yuv420p,geq=lum='p(X,Y)':cb='96+lum(2*X,2*Y)/4':cr='160-lum(2*X,2*Y)/4'"


def run(options) -> None:
    scratch = options.scratch
    grey = write_film(scratch / "grey.mkv", 2 * FRAMES, 576, 720)
    films = {False: scratch / "progressive.mkv", True: scratch / "interlaced.mkv"}
    for interlaced, film in films.items():
        graph = f"{IN_COLOUR},{'interlace' if interlaced else 'null'}"
        ffmpeg("-i", str(grey), "-vf", graph, "-frames:v", str(FRAMES), "-c:v", "ffv1", str(film))
    # A first run compiles the kernels.
    measure(scratch, "restore", films[False], "-o", scratch / "first")
    print(f"| {FRAMES} frames of 720×576 4:2:0 | frames/s |\n| --- | --- |")
    for number, (option, interlaced) in enumerate(OPTIONS.items()):
        seconds = measure(scratch, "enhance", films[interlaced], "-o", scratch / str(number), option).seconds
        print(f"| `{option}` | {FRAMES / seconds:.2f} |", flush=True)
