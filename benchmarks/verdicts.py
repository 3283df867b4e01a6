"""How often the verdict on an unknown blur is wrong, on the half of a set that was not tuned on."""

import warnings
from collections import Counter, defaultdict

import torchfej as fej
from benchmarks.measuring import aligned_psnr, table
from benchmarks.verdict_set import HALVES, Case, cases
from torchfej.imaging.findings import Remark

_OUTCOMES = "called sharp", "not identified", "improved", "no better", "made worse"
_TOLERATED = 0.3  # dB


def report(device: str) -> str:
    tallies: dict[str, Counter[str]] = defaultdict(Counter)
    for case in cases(HALVES[1]):
        tallies[case.kind][outcome(case, device)] += 1
    rows = [[kind, *(tally[name] for name in _OUTCOMES)] for kind, tally in tallies.items()]
    return table("Verdicts on images that were not tuned on", ["image", *_OUTCOMES], rows)


def outcome(case: Case, device: str) -> str:
    with warnings.catch_warnings(action="ignore"):
        result = fej.deblur(case.seen.to(device))
    if Remark.SHARP in result.findings[0]:
        return "called sharp"
    if Remark.UNIDENTIFIED in result.findings[0]:
        return "not identified"
    gain = aligned_psnr(result.x, case.truth) - aligned_psnr(case.seen, case.truth)
    return "improved" if gain > _TOLERATED else "no better" if gain > -_TOLERATED else "made worse"
