"""python -m benchmarks [PART...] [--device cuda] [--out DIR]"""

import argparse
import importlib
import os
from pathlib import Path
from unittest import mock

import torch

from benchmarks.measuring import fft_pair
from benchmarks.race import save_plot

PARTS = (
    "engine",
    "dispatch",
    "peers",
    "solvers",
    "blind",
    "harm",
    "varying",
    "restoring",
    "stacks",
    "volumes",
    "layers",
    "interfaces",
    "scaling",
    "release",
    "priors",
    "workers",
)
FOR_A_GPU = ("agreement", "throughput")  # these run only when they are named


def peers(device: str, out: Path) -> str:
    from benchmarks import peers_deblurring, peers_feasibility

    races = [
        peers_feasibility.signal(device),
        peers_feasibility.image(device),
        peers_deblurring.total_variation(device),
    ]
    for race in races:
        race.retime()
    save_plot(races, out / "peers.png")
    return "\n".join([*(race.table() for race in races), peers_deblurring.defaults(device)])


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure torchfej. Run nothing else meanwhile.")
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS + FOR_A_GPU))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--out", type=Path, default=Path("out/bench"))
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {*PARTS, *FOR_A_GPU}:
        parser.error(f"no such part: {', '.join(unknown)}")
    device, out = arguments.device, arguments.out
    out.mkdir(parents=True, exist_ok=True)
    threads, pair = torch.get_num_threads(), 1e3 * fft_pair(device)
    print(
        f"torch {torch.__version__} on {device}, {threads} threads; an FFT pair is {pair:.2f} ms\n"
    )
    for part in arguments.parts or PARTS:
        # dask and the command set variables, which a later part's processes must not inherit.
        with mock.patch.dict(os.environ):
            if part == "peers":
                text = peers(device, out)
            else:
                text = importlib.import_module(f"benchmarks.{part}").report(device)
        (out / f"{part}.md").write_text(text)
        print(text, flush=True)


if __name__ == "__main__":
    main()
