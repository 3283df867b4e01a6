"""What torch 2.9, CUDA's deterministic mode and MPS refuse, and a CPU would let pass."""

import ast
from pathlib import Path

import pytest
import torch

import torchfej as fej
from benchmarks.watching import Operations
from tests.support.photographs import shot

CORE = "operators", "sets", "engine", "priors", "legacy", "estimates", "imaging"


def test_no_type_check_in_the_core_is_against_a_union():
    files = [p for folder in CORE for p in (Path(fej.__file__).parent / folder).rglob("*.py")]
    checks = [
        (path.name, node.args[1])
        for path in files
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "isinstance"
    ]
    assert checks and [name for name, types in checks if isinstance(types, ast.BinOp)] == []


@pytest.mark.slow
def test_blind_mode_and_a_beads_repair_avoid_the_refused_operations():
    seen = (1.4 * shot("chelsea", side=131, noise=0.003)[0]).clamp(0, 1)
    noise = torch.randn(31, 31, generator=torch.Generator().manual_seed(0))
    bead = 1e4 * torch.nn.functional.pad(fej.gaussian_kernel(1.0), [11] * 4) + 100 + noise
    with Operations() as operations:
        assert fej.deblur(seen, light="srgb", value_range=(0, 1)).kernel.numel() > 1
        assert fej.repair_kernel(bead)[1]
    assert [name for name in operations.names if "kthvalue" in name or "adaptive" in name] == []
