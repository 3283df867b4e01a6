"""Run the tests that need a GPU, then the benchmarks on it, and write one page to send in.

python -m benchmarks.gpu_report [--device cuda] [--out out/gpu-report.md]
"""

import argparse
import platform
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from xml.etree import ElementTree

import torch

import torchfej as fej
from benchmarks.measuring import table

ROOT = Path(__file__).parents[1]
PARTS = ("agreement", "throughput")
_OUTCOMES = {"failure": "FAILED", "error": "FAILED", "skipped": "skipped"}


def report(device: str, parts: Sequence[str] = PARTS) -> str:
    """Each part has a process of its own, so that one that fails costs only its own table."""
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor(1) as pool:
        # The first part is not timed, so the tests run beside it.
        tests = pool.submit(_tests, Path(name))
        first = _benchmark(parts[0], device, Path(name))
        tables = [_machine(device), tests.result(), first]
        return "\n".join(tables + [_benchmark(part, device, Path(name)) for part in parts[1:]])


def _machine(device: str) -> str:
    is_cuda = torch.device(device).type == "cuda"
    rows = [
        ["device", torch.cuda.get_device_name(device) if is_cuda else device],
        ["system", f"{platform.platform()}, Python {platform.python_version()}"],
        ["torch", f"{torch.__version__}, CUDA {torch.version.cuda}"],
        ["torchfej", fej.__version__],
    ]
    return table("Machine", ["part", "version"], rows)


def _tests(folder: Path) -> str:
    results = folder / "tests.xml"
    # Collecting every test would take longer than running these.
    files = [str(p) for p in sorted(ROOT.glob("tests/**/*.py")) if b"mark.gpu" in p.read_bytes()]
    chosen = "-m", "gpu", "-k", "not aotinductor"  # whose compiling alone takes many minutes
    run = _python("pytest", *chosen, *files, f"--junit-xml={results}")
    if not results.exists():
        return _failure("The tests", run)
    rows = []
    for case in ElementTree.parse(results).iter("testcase"):
        fault = next((each for each in case if each.tag in _OUTCOMES), None)
        reason = "" if fault is None else fault.get("message", "").partition("\n")[0]
        outcome = "passed" if fault is None else _OUTCOMES[fault.tag]
        rows.append([case.get("name"), outcome, reason.replace("|", r"\|")])
    return table("Tests that need a CUDA device", ["test", "outcome", "reason"], rows)


def _benchmark(part: str, device: str, folder: Path) -> str:
    run = _python("benchmarks", part, "--device", device, "--out", str(folder))
    return _failure(part, run) if run.returncode else (folder / f"{part}.md").read_text()


def _python(*module: str) -> subprocess.CompletedProcess[str]:
    print("running", *module[:2], file=sys.stderr, flush=True)
    return subprocess.run([sys.executable, "-m", *module], cwd=ROOT, capture_output=True, text=True)


def _failure(name: str, run: subprocess.CompletedProcess[str]) -> str:
    last_lines = "\n".join(run.stderr.splitlines()[-12:])
    return f"### {name}: FAILED\n\n```\n{last_lines}\n```\n"


def main() -> None:
    parser = argparse.ArgumentParser(description="Test and measure torchfej on a GPU.")
    parser.add_argument("--device", default="cuda", help="such as cuda:1 or mps")
    parser.add_argument("--out", type=Path, default=Path("out/gpu-report.md"))
    arguments = parser.parse_args()
    try:
        torch.zeros(1, device=arguments.device)
    except (RuntimeError, AssertionError) as error:
        parser.error(f"torch cannot use {arguments.device}: {str(error).splitlines()[0]}")
    text = report(arguments.device)
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    arguments.out.write_text(text)
    print(f"{text}\nWrote {arguments.out}")


if __name__ == "__main__":
    main()
