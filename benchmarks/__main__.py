"""python -m benchmarks [TOPIC...] [--peer 'COMMAND {in} {out}']: print each topic's table as Markdown."""

import argparse
import importlib
import tempfile
from pathlib import Path

import cv2
import torch

USUAL = ["quality", "solver", "speed", "engines", "gpu", "large_frames"]
TOPICS = sorted(path.stem for path in Path(__file__).parent.glob("[a-z]*.py") if "\ndef run(" in path.read_text())


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("topics", nargs="*", metavar="TOPIC", help=f"all, or any of {', '.join(TOPICS)}")
    parser.add_argument("--peer", help="a restorer to compare speed with, in place of FFmpeg's filters")
    options = parser.parse_args()
    topics = TOPICS if options.topics == ["all"] else options.topics or USUAL
    if unknown := set(topics) - set(TOPICS):
        parser.error(f"no such topic: {', '.join(sorted(unknown))}. Choose from {', '.join(TOPICS)}")
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    for topic in topics:
        print(f"\n## {topic}\n", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            options.scratch = Path(scratch)
            importlib.import_module(f"benchmarks.{topic}").run(options)


if __name__ == "__main__":
    main()
