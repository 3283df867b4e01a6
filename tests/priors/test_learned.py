"""The learned prior as a module, alone and in a layer."""

import copy
import io

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch.testing import assert_close

import torchfej as fej
from tests.support.photographs import KERNEL, shot
from torchfej.priors import learned
from torchfej.priors.learned import FORMAT_VERSION
from torchfej.priors.weights import LARGE_WEIGHTS, SHIPPED_WEIGHTS

SEEN, TRUTH = shot(side=40)


@pytest.fixture(scope="module")
def mine(tmp_path_factory):
    prior = fej.LearnedPrior()
    prior.load_state_dict({name: 0.9 * each for name, each in prior.state_dict().items()})
    prior.save(path := tmp_path_factory.mktemp("weights") / "mine.safetensors")
    return path


@pytest.mark.parametrize("name", ["learned", "large"])
def test_the_module_restores_as_its_name_does(name):
    with torch.no_grad():
        by_module, by_name = (
            fej.deblur(SEEN, KERNEL, prior=p).x for p in (fej.LearnedPrior(name), name)
        )
    assert_close(by_module, by_name)


def test_every_file_states_its_format(mine):
    for path in SHIPPED_WEIGHTS, LARGE_WEIGHTS, mine:
        assert safe_open(path, "pt").metadata() == {"format_version": str(FORMAT_VERSION)}


@pytest.mark.parametrize(
    ("dropped", "version", "cause"),
    [
        ("context", FORMAT_VERSION, "does not hold weights"),
        ("schedule", FORMAT_VERSION, "does not hold weights"),
        ("none", FORMAT_VERSION + 1, "later release"),
    ],
)
def test_a_file_that_cannot_be_used_is_refused(tmp_path, dropped, version, cause):
    weights = {name: each for name, each in load_file(SHIPPED_WEIGHTS).items() if name != dropped}
    save_file(weights, tmp_path / "odd.safetensors", {"format_version": str(version)})
    with pytest.raises(ValueError, match=f"odd.safetensors.*{cause}"):
        fej.LearnedPrior(tmp_path / "odd.safetensors")


@pytest.mark.parametrize("check", [True, False])
def test_a_step_against_the_gradient_lowers_a_users_loss_and_reaches_every_weight(check):
    layer = fej.Deblur(KERNEL, noise=0.01, prior=fej.LearnedPrior(), check=check).double()
    before = (layer(SEEN.double()) - TRUTH).square().mean()
    gradients = torch.autograd.grad(
        before, list(layer.parameters())
    )  # as DistributedDataParallel needs
    square = sum(each.square().sum() for each in gradients)
    with torch.no_grad():
        for weight, gradient in zip(layer.parameters(), gradients, strict=True):
            weight -= 1e-4 * before * gradient / square
        after = (layer(SEEN.double()) - TRUTH).square().mean()
    assert 1 - (after / before).item() == pytest.approx(1e-4, rel=0.1)


@pytest.mark.parametrize("check", [True, False])
def test_only_a_prior_that_is_given_as_a_module_trains(mine, check):
    for prior in None, "large", mine:
        layer = fej.Deblur(KERNEL, prior=prior, check=check)
        assert not any(each.requires_grad for each in layer.parameters())
        assert any(name.startswith("prior.") for name in layer.state_dict()) == (prior is mine)


@pytest.mark.parametrize("check", [True, False])
def test_a_users_weights_travel_with_the_layer(mine, tmp_path, check):
    (path := tmp_path / "gone.safetensors").write_bytes(mine.read_bytes())
    layer, other = (
        fej.Deblur(KERNEL, noise=0.01, prior=p, check=check) for p in (path, fej.LearnedPrior())
    )
    expected = layer(SEEN)
    path.unlink()
    torch.save(layer, file := io.BytesIO())
    assert_close(torch.load(io.BytesIO(file.getvalue()), weights_only=False)(SEEN), expected)
    assert not torch.allclose(other(SEEN), expected, atol=1e-3)
    other.load_state_dict(layer.state_dict())
    with torch.no_grad():
        assert_close(other(SEEN), expected, atol=2e-3, rtol=0)


def test_a_state_with_other_weights_or_none_is_refused_unless_it_is_old(mine):
    own, stock = (torch.nn.Sequential(fej.Deblur(KERNEL, prior=prior)) for prior in (mine, None))
    with pytest.raises(RuntimeError, match="Unexpected"):
        stock.load_state_dict(own.state_dict())
    with pytest.raises(RuntimeError, match="Missing"):
        own.load_state_dict(state := stock.state_dict())
    state._metadata["0"]["version"], before = 1, copy.deepcopy(own.state_dict())
    own.load_state_dict(state)
    assert_close(own.state_dict(), before)


def test_a_layer_in_half_precision_works_with_any_prior():
    class Smoother(torch.nn.Conv2d):
        def forward(self, x, sigma):
            return super().forward(x)

    smoother = Smoother(1, 1, 3, padding=1, padding_mode="replicate", bias=False)
    smoother.weight.data = fej.gaussian_kernel(0.5)[None, None, 1:-1, 1:-1].contiguous()
    for prior in smoother, fej.LearnedPrior():
        layer = fej.Deblur(KERNEL, noise=0.01, prior=prior)
        full, half = layer(SEEN), layer.half()(SEEN.half())
        assert half.dtype == torch.half and (half - full).square().mean().sqrt() < 4e-3


def test_the_gradient_in_bfloat16_points_the_way_of_the_exact_one(monkeypatch):
    monkeypatch.setattr(learned, "has_fast_bfloat16", lambda device: True)
    gradients = []
    for seen in SEEN.clone().requires_grad_(), SEEN.double().requires_grad_():
        loss = fej.Deblur(KERNEL, noise=0.01)(seen).square().sum()
        gradients.append(torch.autograd.grad(loss, seen)[0].flatten().double())
    assert torch.cosine_similarity(*gradients, dim=0) > 0.98
