"""Remake the pictures of the README and the manual: python scripts/make_pictures.py [NAME...]

The names are those in PICTURES, and the default is all of them. The studies and the peers are
timed, so run nothing else meanwhile. The peers need the `bench` extra.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

ROOT = Path(__file__).parents[1]
IMAGES = ROOT / "docs" / "images"


def python(*arguments: object) -> None:
    subprocess.run([sys.executable, *map(str, arguments)], cwd=ROOT, check=True)


def example(script: str, picture: str) -> None:
    python(f"examples/{script}.py", IMAGES / f"{picture}.png")


def study(name: str) -> None:
    with tempfile.TemporaryDirectory() as out:
        python("scripts/restore.py", "--config", f"configs/{name}.yaml", "--out", out)
        shutil.copy(Path(out, "error-by-iteration.png"), IMAGES / f"{name}-by-iteration.png")


def peers() -> None:
    with tempfile.TemporaryDirectory() as out:
        python("-m", "benchmarks", "peers", "--out", out)
        shutil.copy(Path(out, "peers.png"), IMAGES)


PICTURES: dict[str, Callable[[], None]] = {
    "before-after": partial(example, "before_and_after", "before-after"),
    "data-consistency": partial(example, "train_through_data_consistency", "data-consistency"),
    "learned-kernel": partial(example, "learn_a_kernel", "learned-kernel"),
    "scans": partial(example, "scans", "scans"),
    "random-masks": partial(example, "train_with_random_masks", "random-masks"),
    "study-signal": partial(study, "study-signal"),
    "study-image": partial(study, "study-image"),
    "study-image-wide": partial(study, "study-image-wide"),
    "peers": peers,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Remake the pictures in docs/images.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(PICTURES)}")
    names = parser.parse_args().names
    if unknown := set(names) - set(PICTURES):
        parser.error(f"no such picture: {', '.join(sorted(unknown))}")
    for name in names or PICTURES:
        PICTURES[name]()
