"""Each kind of unknown blur, judged against the kernel and the scene that made the data."""

import itertools
import math

import numpy as np
import pytest
import skimage.data
import torch

import torchfej as fej
from benchmarks import harm_set
from benchmarks.measuring import aligned_psnr
from benchmarks.problems import DATA, enlarged, grey, photographed, shake_kernel
from tests.imaging.test_blind import likeness
from torchfej.core.colour import light_to_srgb, srgb_to_light
from torchfej.estimates.blind.crispness import steepness
from torchfej.estimates.blind.picture import Picture
from torchfej.estimates.blind.thresholds import THRESHOLDS
from torchfej.estimates.observation import Observation
from torchfej.imaging.findings import BestKernel, Remark

pytestmark = pytest.mark.filterwarnings("ignore:.*clipped")
CAMERA = grey("camera")


def noisy(image, level=0.005):
    return image + level * torch.randn(image.shape, generator=torch.Generator().manual_seed(0))


def sky(blur, side=192, count=60):
    """Counts that saturate at 60,000, and the light that made them."""
    generator, light = torch.Generator().manual_seed(0), torch.full((1, side, side), 200.0)
    places = torch.randint(12, side - 12, (2, count), generator=generator)
    light[0, *places] += torch.logspace(3.5, 6.3, count)
    return torch.poisson(blur(light).relu(), generator).clamp_max(60_000), light


@pytest.mark.slow
def test_a_soft_lens_is_named_with_its_width():
    seen, truth = photographed(CAMERA, fej.gaussian_kernel(1.5), 0.004)
    result = fej.deblur(seen)
    assert float(result.notes[0][0].split("a soft lens, sigma ")[1]) == pytest.approx(1.5, abs=0.25)
    assert aligned_psnr(result.x, truth) > aligned_psnr(seen, truth) + 1.5


def test_a_refined_disk_stays_a_disk():
    seen, _ = photographed(CAMERA, fej.disk_kernel(5), 0.004)
    note = fej.deblur(seen, fej.disk_kernel(6), refine=True, prior="tv").notes[0][0]
    assert float(note.split("defocus, radius ")[1]) == pytest.approx(5, abs=0.15)


def test_a_stated_blur_is_not_discarded_for_a_copy():
    sharp, guess = CAMERA[:, 60:156, 80:176], fej.gaussian_kernel(0.6)
    result = fej.deblur(sharp, guess, refine=True, prior="tv")
    assert likeness(result.kernel, guess) > 0.999 and "than was given" in result.notes[0][0]


@pytest.mark.slow
def test_untagged_srgb_is_recognised_along_with_a_streak():
    light = srgb_to_light(fej.read_image(DATA / "coffee.png"))
    seen = noisy(light_to_srgb(fej.Blur(fej.motion_kernel(11, 30), "valid")(light))).clamp(0, 1)
    result = fej.deblur(seen, prior="tv")
    assert result.sensor.light == ("srgb",) and "a straight streak" in result.notes[0][0]
    assert likeness(result.kernel, fej.motion_kernel(11, 30)) > 0.93


def test_stars_show_their_own_psf_and_stay_round_at_a_chosen_resolution():
    psf = fej.gaussian_kernel((1.6, 2.0))
    seen, light = sky(fej.Blur(psf))
    result = fej.deblur(seen, resolution=2.5, prior="tv")
    assert likeness(result.kernel, psf) > 0.998
    fwhm = float(result.notes[0][0].split("FWHM ")[1].split()[0])
    assert fwhm == pytest.approx(2.355 * math.sqrt(1.6 * 2.0), rel=0.04)
    wanted = fej.Blur(fej.gaussian_kernel(2.5 / 2.355))(light)
    assert (result.x - wanted).norm() < 0.35 * (seen - wanted).norm()
    # The brightest star was saturated. It has one peak, and is no ring.
    row, column = divmod(int(light.argmax()), light.shape[2])
    star = result.x[0, row - 3 : row + 4, column - 3 : column + 4]
    assert star.argmax() == star.numel() // 2


def test_stars_of_two_pixels_are_steep_but_not_sharp():
    psf = fej.gaussian_kernel(0.9)
    seen, _ = sky(lambda light: fej.Blur(psf)(light) / 10)
    assert min(steepness(Picture.of(Observation.of(seen[None])))) > 2 * THRESHOLDS.crisp
    assert likeness(fej.estimate_kernel(seen), psf) > 0.99


def test_a_psf_that_changes_between_the_stars_is_followed():
    widths = 1.2 + torch.linspace(-1, 1, 5).square()
    taps = torch.arange(-9, 10)
    profiles = (-0.5 * (taps / widths[:, None]) ** 2).softmax(1)
    grid = profiles[:, None, :, None] * profiles[:, None]
    seen, _ = sky(fej.VaryingBlur(grid), 256, 110)
    (found,) = fej.deblur(seen, prior="tv", iterations=2).varying
    for ours, true in (((3, 3), (2, 2)), ((3, 6), (2, 4)), ((0, 3), (0, 2))):
        assert likeness(found.kernels[ours], grid[true]) > 0.985


def test_lamps_show_the_shake_of_a_night_scene():
    kernel, rng = shake_kernel(19), np.random.default_rng(0)
    light = 0.1 * srgb_to_light(fej.read_image(DATA / "chelsea.png"))[:, :224, :224]
    light[:, *rng.integers(16, 208, (2, 14))] += torch.logspace(0.8, 2.2, 14)
    seen = noisy(light_to_srgb(fej.Blur(kernel, "reflect")(light).relu())).clamp(0, 1)
    result, truth = fej.deblur(seen), light_to_srgb(light).clamp(0, 1)
    assert "lamps" in result.notes[0][0] and likeness(result.kernel, kernel) > 0.85
    assert aligned_psnr(result.x, truth) > aligned_psnr(seen, truth) + 4


def at_night(kernel, lamp=0.8):
    rng = np.random.default_rng(0)
    light = 0.1 * srgb_to_light(fej.read_image(DATA / "astronaut.png"))[:, :160, :160]
    lamps = torch.zeros_like(light)
    lamps[:, *rng.integers(12, 148, (2, 12))] = torch.logspace(1, 2.6, 12)
    light = fej.Blur(kernel, "reflect")(light + fej.Blur(fej.gaussian_kernel(lamp))(lamps))
    return noisy(light_to_srgb(light.relu())).clamp(0, 1)


@pytest.mark.parametrize("lamp", [0.8, 1.2])
def test_round_lamps_in_a_sharp_night_are_no_kernel(lamp):
    seen = at_night(torch.ones(1, 1), lamp)
    assert torch.equal(fej.deblur(seen, light="srgb").x, seen)


def test_streaks_of_light_are_no_evidence_of_sharpness():
    streaks = at_night(shake_kernel(61), lamp=0.3)[None]
    assert min(steepness(Picture.of(Observation.of(streaks)))) < THRESHOLDS.crisp


@pytest.mark.slow
def test_the_core_of_a_shake_beyond_the_search_is_no_success():
    kernel = fej.Blur(fej.gaussian_kernel(1.2))(shake_kernel(71)[None])[0]
    seen = noisy(fej.Blur(kernel, "reflect")(CAMERA))[:, 40:200, 40:200]
    result = fej.deblur(seen)
    assert result.status == (fej.Status.UNIDENTIFIED,) and torch.equal(result.x, seen)
    (best,) = (each for each in result.findings[0] if isinstance(each, BestKernel))
    assert best.kernel.sum() == pytest.approx(1) and best.kernel.numel() > result.kernel.numel()


@pytest.mark.slow
def test_a_shake_that_lingers_is_not_called_sharp():
    case = next(itertools.islice(harm_set.cases(harm_set.sample_photographs(), 32), 133, None))
    assert min(steepness(Picture.of(Observation.of(case.seen[None])))) > THRESHOLDS.crisp
    assert case.kind == "shaken photograph"
    assert Remark.SHARP not in fej.deblur(case.seen).findings[0]


@pytest.mark.slow
def test_a_scene_whose_edges_all_run_one_way_is_no_streak():
    case = next(itertools.islice(harm_set.cases(harm_set.sample_photographs(), 51), 24, None))
    assert case.kernel is None and torch.equal(fej.deblur(case.seen).x, case.seen)


def test_a_defocused_background_is_left_behind_its_subject():
    seen = fej.Blur(fej.disk_kernel(4), "reflect")(grey("astronaut")[:, :176, :176])
    seen[:, 50:130, 50:130] = CAMERA[:, 40:120, 80:160]
    seen = noisy(seen)
    assert torch.equal(fej.deblur(seen).x, seen)


@pytest.mark.slow
def test_shaken_print_becomes_sharper():
    truth = light_to_srgb(harm_set.page(np.random.default_rng(3)))[:1, :208, :208]
    seen = noisy(fej.Blur(shake_kernel(11), "reflect")(truth))
    assert aligned_psnr(fej.deblur(seen).x, truth) > aligned_psnr(seen, truth) + 3


@pytest.mark.slow
def test_small_print_shows_the_faint_tail_of_a_shake():
    truth = harm_set.page(np.random.default_rng(3))[:1, :208, :208]
    kernel = torch.zeros(15, 15)
    kernel[range(2, 11), range(3, 12)], kernel[11, 6:12] = 0.2, 1.0
    seen = noisy(fej.Blur(kernel / kernel.sum(), "reflect")(truth))
    found = fej.estimate_kernel(seen, light="linear")
    # The rows of the head hold 77% of the light.
    assert found.sum(1).topk(3).values.sum() == pytest.approx(0.8, abs=0.08)


@pytest.mark.slow
def test_wide_defocus_is_undone_at_half_the_size():
    truth = enlarged(CAMERA, 361, 353)
    seen, truth = photographed(truth, fej.disk_kernel(18), 0.004)
    result, told = fej.deblur(seen), fej.deblur(seen, fej.disk_kernel(18))
    assert "half the size" in " ".join(result.notes[0]) and result.converged.all()
    assert aligned_psnr(result.x, truth) > aligned_psnr(told.x, truth) - 1


def test_crisp_grain_on_a_blurred_picture_is_no_evidence_of_sharpness():
    blurred = fej.Blur(fej.gaussian_kernel(9), "reflect")(enlarged(CAMERA, 512, 512))
    specks = enlarged(noisy(0 * CAMERA, 1), 512, 512).gt(1.3) * (blurred > 0.3)
    full, *_, quarter = steepness(Picture.of(Observation.of((blurred + 0.1 * specks)[None])))
    assert full > 4 and quarter < 3


@pytest.mark.parametrize("radius", [18, 25])
def test_the_radius_of_a_wide_disk_is_found_in_a_small_picture(radius):
    seen, _ = photographed(enlarged(CAMERA, 361, 353), fej.disk_kernel(radius), 0.004)
    area = fej.estimate_kernel(seen, light="linear").square().sum().reciprocal()
    assert math.sqrt(area / math.pi) == pytest.approx(radius, rel=0.04)


def test_untagged_srgb_is_recognised_along_with_a_disk():
    light = srgb_to_light(torch.tensor(skimage.data.coins())[None, :280, :280] / 255)
    seen = noisy(light_to_srgb(fej.Blur(fej.disk_kernel(9), "valid")(light)))
    assert fej.deblur(seen, prior="tv").sensor.light == ("srgb",)


def test_a_pattern_is_not_taken_for_a_blur():
    stripes = (torch.arange(96) // 6 % 2 * 0.8 + 0.1).expand(96, 96)
    assert torch.equal(fej.deblur(stripes).x, stripes)


@pytest.mark.slow
def test_a_lens_that_softens_towards_the_corners_is_found():
    radii = torch.linspace(-1, 1, 5)[:, None].hypot(torch.linspace(-1, 1, 5)) / 2**0.5
    profiles = (-0.5 * (torch.arange(-9, 10) / (0.5 + 2.3 * radii[..., None] ** 2)) ** 2).softmax(2)
    truth = torch.cat([torch.cat([CAMERA[:, 30:180, 70:220]] * 2, 1)] * 2, 2)
    seen = noisy(
        fej.VaryingBlur(profiles[..., None] * profiles[:, :, None], "reflect")(truth), 0.003
    )
    result = fej.deblur(seen)
    assert "in the corners" in result.notes[0][0] and result.varying[0] is not None
    assert aligned_psnr(result.x, truth) > aligned_psnr(seen, truth) + 1


def test_the_frames_of_a_series_share_their_lens():
    seen = photographed(CAMERA, fej.disk_kernel(4), 0.004)[0][:, 20:180, 40:200]
    frames = torch.stack([seen, 0.9 * seen.flip(2), noisy(0.5 + 0 * seen)])
    result = fej.deblur(frames, series=True, prior="tv")
    assert (result.kernel == result.kernel[0]).all() and "defocus" in result.notes[2][0]


def test_a_star_that_was_cut_with_its_neighbour_gets_a_note():
    star = torch.nn.functional.pad(fej.gaussian_kernel(1.5), [6] * 4)
    assert not any("peak" in n for k in (star, shake_kernel(17)) for n in fej.repair_kernel(k)[1])
    assert "second peak, 20%" in fej.repair_kernel(star + 0.2 * star.roll(7, 1))[1][0]


def test_soft_fur_beside_crisp_whiskers_is_no_defocus():
    seen = photographed(grey("chelsea"), torch.ones(1, 1), 0.01)[0]
    assert torch.equal(fej.deblur(seen).x, seen)
