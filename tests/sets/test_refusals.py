import math

import pytest
import torch

import torchfej as fej

IMAGE, BLUR, SIGNALS = torch.ones(2, 4, 4), fej.Blur(torch.ones(3, 3)), torch.ones(4, 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fej.Box(1, 0), "box is empty"),
        (lambda: fej.Box(None, 1), "Leave out a bound"),
        (lambda: fej.Box(math.nan, 0), "box is empty"),
        (lambda: fej.Box(torch.zeros(3), 1)(IMAGE), "does not fit"),
        (lambda: fej.ResidualBall(BLUR, IMAGE, -1), "radius"),
        (lambda: fej.ResidualBall(BLUR, IMAGE, torch.ones(3))(IMAGE), "3 values for a batch of 2"),
        (lambda: fej.ResidualBall(BLUR, IMAGE[:, :1], 1)(IMAGE), "must agree"),
        (lambda: fej.ResidualBall(torch.neg, IMAGE, 1, exact=True)(IMAGE), "periodic Blur"),
        (lambda: fej.Slabs(BLUR, IMAGE, 0), "half_width"),
        (lambda: fej.EuclideanBall(math.inf), "radius"),
        (lambda: fej.TotalVariationBall(-1), "radius"),
        (lambda: fej.HalfSpace(torch.zeros(2), 1), "normal is zero"),
        (lambda: fej.KnownFrequencies(IMAGE, torch.ones(3, 3)), "same sides"),
        (lambda: fej.LevelSet(torch.sum)(IMAGE), "one value for each image"),
        (lambda: fej.ProximityOperator(torch.add, math.inf), r"\]0, inf\["),
        (lambda: fej.Resolvent(-torch.eye(2)), "not monotone"),
        (lambda: fej.Resolvent(torch.ones(2, 3)), "square"),
        (lambda: fej.Resolvent(torch.eye(2))(IMAGE), "side 2"),
        (lambda: fej.SampledFamily(torch.initial_seed, 0), "at least 1"),
        (lambda: fej.SampledFamily(lambda generator: 1.0)(IMAGE), "must return a ConvexSet"),
        (lambda: fej.noise_radius(9), "one noise model"),
        (lambda: fej.noise_radius(9, sigma=1, uniform=(0, 1)), "one noise model"),
        (lambda: fej.noise_radius(9, uniform=(0, math.inf)), "finite"),
        (lambda: fej.noise_radius(9, sigma=1, confidence=95), "between 0 and 1"),
    ],
)
def test_a_bad_argument_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(
    "constraint",
    [
        fej.TotalVariationBall(1.0),
        fej.ResidualBall(BLUR, SIGNALS, 1.0),
        fej.ResidualBall(fej.Blur(torch.ones(3, 3), "reflect"), SIGNALS, 1.0),
        fej.ResidualBall(fej.Mask(SIGNALS) @ BLUR, SIGNALS, 1.0),
        fej.Slabs(fej.Downsample(2), torch.ones(2), 1.0),
    ],
)
def test_the_rows_of_one_image_are_never_taken_for_a_batch(constraint):
    for call in (constraint, constraint.violation, lambda x: fej.solve([constraint], x)):
        with pytest.raises(ValueError, match=r"Pass x\[None\]"):
            call(SIGNALS)
