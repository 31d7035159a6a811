"""Gathers the public-domain photographs that the shipped weights learn from, out of two of Debian 12's packages.

The packages are unpacked, not installed. The pictures go to `photographs/` beside this file.
"""

import shutil
import subprocess
import tempfile
from fnmatch import fnmatch
from pathlib import Path

# Those that scikit-image states to be CC0 or free of known copyright.
SCIKIT_IMAGE = ("astronaut", "brick", "camera", "chelsea", "coffee", "coins", "grass", "gravel", "rocket", "text")


def unpacked(package: str, scratch: Path) -> Path:
    subprocess.run(["apt-get", "download", package], cwd=scratch, check=True)
    subprocess.run(["dpkg", "-x", next(scratch.glob(f"{package}_*.deb")), scratch / package], check=True)
    return scratch / package


def licences_of(picture: Path, copyright: str) -> set[str]:
    """From every paragraph of Debian's copyright file that may mean this picture."""
    return {
        paragraph.partition("License:")[2].split()[0]
        for paragraph in copyright.split("\nFiles:")[1:]
        for pattern in paragraph.partition("Copyright:")[0].split()
        if pattern.startswith("images/land/") and fnmatch(f"images/land/{picture.name}", pattern)
    }


def landscapes(root: Path) -> list[Path]:
    copyright = (root / "usr/share/doc/endless-sky-data/copyright").read_text()
    pictures = (root / "usr/share/games/endless-sky/images/land").glob("*.jpg")
    return [path for path in pictures if licences_of(path, copyright) == {"public-domain"}]


def subjects(root: Path) -> list[Path]:
    return [path for path in root.glob("usr/lib/python3/*/skimage/data/*") if path.stem in SCIKIT_IMAGE]


def main() -> None:
    folder = Path(__file__).parent / "photographs"
    folder.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        for package, choose in (("endless-sky-data", landscapes), ("python3-skimage", subjects)):
            for path in choose(unpacked(package, Path(scratch))):
                shutil.copy(path, folder)
    print(f"{folder}: {len(list(folder.iterdir()))} photographs")


if __name__ == "__main__":
    main()
