import pytest
import torch

from benchmarks import gpu_report


@pytest.mark.slow
def test_the_report_lists_the_tests_and_goes_on_after_a_part_that_fails():
    text = gpu_report.report("cpu", ["nonsense", "dispatch"])
    outcome = "passed" if torch.cuda.is_available() else "skipped"
    assert f"is_deterministic | {outcome} |" in text
    assert "nonsense: FAILED" in text and "no such part" in text
    assert "| the same with `check=False` | 0 |" in text
