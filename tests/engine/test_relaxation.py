import pytest
import torch

import torchfej as fej

Random = fej.RandomRelaxation


@pytest.mark.parametrize(
    ("law", "mean", "margin"),
    [
        (Random.choice([1.5, 2.3]), 1.9, 0.03),
        (Random.choice([2.5, 1.0], [1, 3]), 1.375, 0.4375),
        (Random.uniform(1.5, 2.3), 1.9, 0.19 - 0.8**2 / 12),
        (Random.uniform(0, 2), 1, 2 / 3),
        (Random.from_quantile(lambda u: 2.4 * u**0.5), 1.6, 0.32),
    ],
)
def test_a_run_draws_from_the_law_whose_margin_was_checked(law, mean, margin):
    assert (law.mean, law.margin) == pytest.approx((mean, margin), abs=1e-5)
    x0, settings = torch.ones(2000, 1), {"max_iter": 1, "seed": range(2000), "relaxation": law}
    result = fej.solve([fej.HalfSpace(torch.ones(1), 0.0)], x0, method="extrapolated", **settings)
    drawn = 1 - result.x[:, 0].double()
    torch.testing.assert_close(result.history.relaxation[-1], drawn, atol=1e-6, rtol=0)
    assert float(drawn.mean()) == pytest.approx(mean, abs=0.04)
    assert float((drawn * (2 - drawn)).mean()) == pytest.approx(margin, abs=0.05)


@pytest.mark.parametrize(
    "build",
    [lambda: Random.uniform(2, 1), lambda: Random.choice([]), lambda: Random.choice([1, 2], [1])],
)
def test_a_malformed_law_is_refused(build):
    with pytest.raises(ValueError, match="needs"):
        build()
