"""How often `deblur` with no kernel, and `denoise`, leave an image worse than they found it."""

import warnings
from collections import Counter, defaultdict

import torch

import torchfej as fej
from benchmarks.harm_set import Case, cases, sample_photographs
from benchmarks.measuring import aligned_psnr, psnr, table
from torchfej.imaging.findings import Remark

SEED = 52  # no threshold was chosen on its images
_TOLERATED = 0.5  # dB
_COLUMNS = (
    *("images", "called sharp", "not identified", "improved", "no better", "harmed"),
    *("denoise: improved", "denoise: no better", "denoise: harmed"),
)


def report(device: str) -> str:
    tallies: dict[str, Counter[str]] = defaultdict(Counter)
    for case in cases(sample_photographs(), SEED):
        outcomes = "images", deblurred(case, device)[0], f"denoise: {denoised(case, device)[0]}"
        tallies[case.kind].update(outcomes)
    tallies["all"] = sum(tallies.values(), Counter())
    rows = [[kind, *(tally[name] for name in _COLUMNS)] for kind, tally in tallies.items()]
    title = f"Default settings; harmed is over {_TOLERATED} dB under the input"
    return table(title, ["image", *_COLUMNS], rows)


def deblurred(case: Case, device: str) -> tuple[str, float]:
    """The outcome, and the gain in dB."""
    with warnings.catch_warnings(action="ignore"):
        result = fej.deblur(case.seen.to(device))
    if Remark.SHARP in result.findings[0]:
        return "called sharp", 0.0
    if Remark.UNIDENTIFIED in result.findings[0]:
        return "not identified", 0.0
    return _graded(aligned_psnr(result.x, case.truth) - aligned_psnr(case.seen, case.truth))


def denoised(case: Case, device: str) -> tuple[str, float]:
    """As the command does it, which stores its result in the input's depth."""
    with warnings.catch_warnings(action="ignore"):
        x = fej.deblur(case.seen.to(device), torch.ones(1, 1), light="auto").x
    levels = 65535 if "stars" in case.kind else 255
    before, after = (psnr((levels * y).round() / levels, case.noiseless) for y in (case.seen, x))
    return _graded(0.0 if after == before else after - before)


def _graded(gain: float) -> tuple[str, float]:
    outcome = "improved" if gain > _TOLERATED else "no better" if gain > -_TOLERATED else "harmed"
    return outcome, gain
