"""Samples that never passed through the blur, against the masks that put them there."""

import io
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import torchfej as fej
from benchmarks.watching import Operations, Waits
from tests.support.instruments import counted, decoded, encoded, gain_over, tensor, threads
from tests.support.photographs import KERNEL, sharp, shot
from torchfej.core import windows
from torchfej.core.host import unchecked
from torchfej.estimates.unexplained import find_unexplained

BELL = fej.gaussian_kernel(2.0)
KERNELS = {
    "bell": BELL,
    "disk": fej.disk_kernel(3),
    "line": fej.motion_kernel(11, 30),
    "shake": KERNEL,
}
every_kernel = pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
SIDE = 160


def find(image, kernel):
    """The defects and the overlays of a (C, *sides) image, as arrays."""
    found = find_unexplained(tensor(image)[None], None if kernel is None else kernel[None, None])
    if found is None:
        return np.zeros(image.shape, bool), np.zeros(image.shape[1:], bool)
    return found.defects[0].numpy(), found.overlays[0, 0].numpy()


def finds_nothing(image, kernel):
    return not any(mask.any() for mask in find(image, kernel))


def blurred(scene, kernel):
    return ndimage.convolve(np.asarray(scene, float), kernel.double().numpy()[None])


def stored(values, noise=0.006):
    values = values + np.random.default_rng(0).normal(0, noise, values.shape)
    return np.rint(255 * values.clip(0, 1)) / 255


def photograph(kernel):
    return stored(encoded(blurred(decoded(sharp("chelsea", SIDE).numpy()), kernel)))


def as_jpeg(image, quality):
    file = io.BytesIO()
    pixels = np.rint(255 * image).astype("u1").transpose(1, 2, 0)
    Image.fromarray(pixels).save(file, "JPEG", quality=quality)
    return np.asarray(Image.open(file)).transpose(2, 0, 1) / 255


def mask_of(*places):
    mask = np.zeros((SIDE, SIDE), bool)
    for place in places:
        mask[place] = True
    return mask


def captioned(image, top=120, **style):
    layer = Image.new("RGBA", (SIDE, SIDE))
    ImageDraw.Draw(layer).text(
        (8, top), "Cat, 17 May 12:30", font=ImageFont.load_default(17), **style
    )
    layer = np.asarray(layer).transpose(2, 0, 1) / 255
    return stored(image + layer[3] * (layer[:3] - image), 0), layer[3] > 0.05


def assert_overlay(image, kernel, mask, margin):
    defects, overlays = find(image, kernel)
    assert overlays[mask].mean() > 0.98 and not defects.any()
    assert not (overlays & ~ndimage.maximum_filter(mask, 2 * margin + 1)).any()


def counts():
    return counted(600 * threads((SIDE, SIDE)) + 400, 2)[0]


BARS = mask_of(np.s_[:21], np.s_[-21:])
WEDGES = ndimage.rotate(np.ones((SIDE, SIDE)), 7, reshape=False, order=0) == 0
BORDERS = {
    "letterbox": (BARS, 16 / 255),
    "blue pillars": (BARS.T, [0.1, 0.2, 0.8]),
    "white frame": (mask_of(np.s_[:3], np.s_[-3:], np.s_[:, :3], np.s_[:, -3:]), 1),
    "wedges": (WEDGES, 0),
    "white wedges": (WEDGES, 1),
    "cut-out": (np.hypot(*np.mgrid[-80:80, -80:80]) > 66, 0),
    "no data": (mask_of(np.s_[50:70, 60:90]), -9999),
}


@every_kernel
@pytest.mark.parametrize("is_blind", [False, True])
@pytest.mark.parametrize(("mask", "colour"), BORDERS.values(), ids=BORDERS)
def test_bars_and_padding_are_overlays(mask, colour, is_blind, kernel):
    image = np.where(mask, np.reshape(colour, (-1, 1, 1)), photograph(kernel))
    assert_overlay(image, None if is_blind else kernel, mask, margin=1)


@every_kernel
def test_bars_may_ring_and_hold_a_caption(kernel):
    image, _ = captioned(photograph(kernel) * ~BARS, top=140, fill="white")
    assert_overlay(as_jpeg(image, 80), kernel, BARS, margin=1)


@every_kernel
def test_a_caption_on_the_picture_is_left_to_a_mask(kernel):
    assert not find(captioned(photograph(kernel), fill="white")[0], kernel)[1].any()


def test_the_padding_of_a_stack_is_an_overlay():
    stack, _ = counted(500 * threads((16, 48, 48)), 1.5)
    mask = np.zeros(stack.shape, bool)
    mask[:2] = True
    for depth in range(16):  # a drift that was corrected
        mask[depth, :, : 3 + depth // 2] = True
    assert_overlay((stack * ~mask)[None], fej.gaussian_kernel(1.5, dims=3), mask, margin=1)


@pytest.mark.parametrize(
    ("where", "value"),
    [
        (np.s_[[20, 90, 140], [30, 31, 100]], 65535),
        (np.s_[[20, 90, 140], [30, 31, 100]], 1500),
        (np.s_[[20, 90, 140], [30, 31, 100]], 0),
        (np.s_[[0, 90, 159], [7, 159, 100]], 1500),
        (np.s_[np.arange(40, 52), np.arange(60, 72)], 9000),
        (np.s_[50:52, 20:22], 30000),
        (np.s_[:, 77], 65535),
        (np.s_[:, 77:79], 0),
        (np.s_[33], 0),
    ],
    ids=["stuck", "hot", "dead", "border", "cosmic ray", "cluster", "column", "columns", "row"],
)
def test_defects_and_only_they_are_found(where, value):
    seen = counts()
    seen[where] = value
    defects, overlays = find(seen[None], BELL)
    assert np.array_equal(defects[0], mask_of(where)) and not overlays.any()


@pytest.mark.parametrize(
    ("where", "deviations"), [(np.s_[:, 40], 4), (np.s_[100], 4), (np.s_[70:, 110], 6)]
)
def test_a_line_that_is_a_few_deviations_warm_is_found(where, deviations):
    mask = mask_of(where)
    defects = find((counts() + 21.25 * deviations * mask)[None], BELL)[0][0]
    assert defects[mask].all() and defects[~mask].sum() <= 32


@pytest.mark.parametrize("width", [1, 3, 5])
def test_a_bleed_trail_is_a_defect(width):
    sky = 600 * threads((SIDE, SIDE)) + 400
    sky[80, 80] = 1e7
    seen = counted(sky, 2)[0].clip(0, 65535)
    trail = mask_of(np.s_[45:118, 80 - width // 2 : 81 + width // 2])
    defects, overlays = find(np.where(trail, 65535, seen)[None], BELL)
    assert defects[0][trail & (seen < 10000)].all()
    assert not defects[0][~trail].any() and not overlays.any()


@pytest.mark.parametrize("is_upright", [True, False])
def test_a_short_bleed_trail_is_a_defect(is_upright):
    sky = np.full((SIDE, SIDE), 400.0)
    sky[80, 80] = 3e6
    seen, trail = counted(sky, 1.5)[0].clip(0, 65535), mask_of(np.s_[66:95, 79:82])
    seen, trail = (x if is_upright else x.T for x in (np.where(trail, 65535, seen), trail))
    assert np.array_equal(find(seen[None], fej.gaussian_kernel(1.5))[0][0], trail)


@pytest.mark.parametrize("kernel", [torch.ones(1, 1), BELL], ids=["no blur", "blur"])
@pytest.mark.parametrize("name", ["camera", "chelsea"])
@pytest.mark.parametrize("share", [0.005, 0.1])
def test_salt_and_pepper_is_found(kernel, name, share):
    image = stored(0.1 + 0.8 * blurred(sharp(name, SIDE).numpy(), kernel))
    draw = np.random.default_rng(1).random(image.shape)
    defects, overlays = find(np.where(draw < share, draw < share / 2, image), kernel)
    assert defects[draw < share].mean() > 0.98 and not overlays.any()
    assert not defects[:, (draw >= share).all(0)].any()


def test_hot_pixels_are_found_with_no_blur_and_stars_are_not():
    seen, where = counts(), np.s_[[20, 90, 140], [30, 31, 100]]
    seen[where] = 5000, 9000, 20000
    assert np.array_equal(find(seen[None], torch.ones(1, 1))[0][0], mask_of(where))
    sky = 600 * threads((SIDE, SIDE)) + 400
    sky[10::20, 10::20] += np.geomspace(1e2, 1e6, 64).reshape(8, 8)
    assert finds_nothing(counted(sky, 0.45)[0][None], torch.ones(1, 1))


@pytest.mark.parametrize("sigma", [0, 0.7, 1, 1.5])
@pytest.mark.parametrize("size", [10, 15, 24])
def test_lines_of_text_are_no_bars(sigma, size):
    page = Image.new("L", (SIDE, SIDE), 255)
    for top in range(4, SIDE - size, size + 4):
        ImageDraw.Draw(page).text((4, top), "Sharp text 0123 abc", 0, ImageFont.load_default(size))
    seen = stored(ndimage.gaussian_filter(np.asarray(page) / 255, sigma), 0)[None]
    assert finds_nothing(seen, fej.gaussian_kernel(sigma) if sigma else torch.ones(1, 1))
    assert finds_nothing(seen, None)


def test_a_pixel_that_is_hot_in_every_slice_of_a_stack_is_found():
    seen, _ = counted(500 * threads((12, 48, 48)), (1.5, 1.2, 1.2))
    seen[:, 20, 9] = 4000
    defects, _ = find(seen[None], fej.gaussian_kernel((1.5, 1.2, 1.2)))
    assert defects.sum() == 12 and defects[0, :, 20, 9].all()


@pytest.mark.parametrize("kernel", [KERNELS["line"], torch.ones(1, 1), None])
@pytest.mark.parametrize("value", [-3.4e38, 9.97e36, -9999])
def test_a_lone_no_data_value_is_a_defect(value, kernel):
    image = photograph(KERNELS["line"])[:1]
    image[0, 5, 5] = value
    defects, overlays = find(image, kernel)
    assert defects.sum() == 1 and defects[0, 5, 5] and not overlays.any()


def test_gaps_are_told_of_but_not_marked():
    image = tensor(counts())[None, None]
    image[..., 5, 5], image[..., 50:60, 50:60] = math.inf, math.nan
    assert not any(mask.any() for mask in find_unexplained(image, BELL[None, None]))


def test_hiding_what_is_found_restores_about_as_well_as_hiding_the_true_mask():
    truth, image = sharp("chelsea", SIDE).numpy(), photograph(KERNEL)
    image, mask = np.where(WEDGES, 0, image), WEDGES
    gains = []
    for hidden in (find(image, KERNEL)[1], mask):
        seen = tensor(np.where(hidden, np.nan, image))
        x = fej.deblur(seen, KERNEL, prior="tv", light="srgb").x.numpy()
        gains.append(gain_over(image, np.where(hidden, image, x), truth, np.s_[:, ~mask]))
    assert gains[0] > gains[1] - 0.5 > 2  # the rim is hidden too, in case it is antialiased


@pytest.mark.parametrize("sigma", [0.5, 0.8, 2])
@pytest.mark.parametrize("error", [1, 1.2])
@pytest.mark.parametrize("full_well", [math.inf, 65535])
def test_no_star_is_unexplained_however_bright(sigma, error, full_well):
    sky = np.full((128, 128), 50.0)
    sky[10::20, 10::20] += np.geomspace(1e2, 1e8, 36).reshape(6, 6)
    seen = counted(sky, sigma)[0].clip(0, full_well)
    assert finds_nothing(seen[None], fej.gaussian_kernel(error * sigma))


@pytest.mark.parametrize("sigma", [0.7, 0.8, 0.9, 1.1])
@pytest.mark.parametrize("shift", [0.25, 0.5])
def test_nor_is_one_between_four_pixels(sigma, shift):
    places = np.arange(128) - np.arange(10, 128, 15)[:, None] - shift
    profiles = np.exp(-0.5 * (places / sigma) ** 2)
    light = 50 + profiles.T * np.geomspace(1e2, 1e7, 8) @ profiles
    seen = np.random.default_rng(0).poisson(light)
    assert finds_nothing(seen[None], fej.gaussian_kernel(sigma))


def _scenes(kernel):
    rng, scene = np.random.default_rng(0), sharp("camera", SIDE).numpy()
    lamps = np.zeros(scene.shape)
    lamps[0, *rng.integers(10, SIDE - 10, (2, 15))] = np.geomspace(5, 3000, 15)
    page = Image.new("L", (SIDE, SIDE), 255)
    for line in range(7):
        ImageDraw.Draw(page).text((12, 14 + 19 * line), "Fine print, 0123 xyz quick fox"[line:], 0)
    page = blurred(np.asarray(page)[None] / 255, kernel)
    soft = blurred(scene, kernel)
    yield "lamps", stored(encoded(blurred(lamps + 0.1 * scene, kernel)))
    yield "blown", stored(2 * soft)
    yield "shadows", stored(2 * soft - 0.6)
    yield "few photons", rng.poisson(0.05 * soft)
    yield "many decades", rng.poisson(blurred(2 + 1e6 * threads((SIDE, SIDE))[None], kernel))
    yield "jpeg", as_jpeg(stored(soft).repeat(3, 0), 50)
    yield "page", page
    yield "white page", stored(1.05 * page)
    yield "two tones", blurred(scene > 0.5, kernel)
    yield "constant", 0 * soft + 0.5


@every_kernel
@pytest.mark.parametrize("is_blind", [False, True])
def test_what_light_can_do_is_explained(kernel, is_blind):
    given = None if is_blind else kernel
    assert [name for name, image in _scenes(kernel) if not finds_nothing(image, given)] == []


@pytest.mark.parametrize("kernel", [torch.ones(1, 1), None])
@pytest.mark.parametrize("name", ["camera", "chelsea", "coffee"])
def test_a_sharp_photograph_is_explained(name, kernel):
    assert finds_nothing(stored(sharp(name, SIDE).numpy()), kernel)


@pytest.mark.parametrize("kernel", [KERNEL[None, None], None])
def test_an_ordinary_batch_takes_one_read(kernel):
    batch = shot(side=SIDE)[0].repeat(2, 1, 1, 1)
    with Waits() as waits:
        assert find_unexplained(batch, kernel) is None
    assert len(waits.calls) == 1


def test_unchecked_work_is_fixed_and_finds_the_same_points():
    clean, kernel, traces = tensor(counts())[None, None], BELL[None, None], []
    marred = clean.clone()
    marred[..., 20, 30], marred[..., 90, 90], marred[..., 60, 60] = 5000, -3.4e38, math.nan
    for image in (clean, 0 * clean, marred):
        with unchecked(), Waits() as waits, Operations() as operations:
            found = find_unexplained(image, kernel)
        assert waits.calls == [] and not any("median" in name for name in operations.names)
        traces.append(operations.names)
    assert traces[0] == traces[1] == traces[2] and found.defects.sum() == 2
    assert torch.equal(found.defects, find_unexplained(marred, kernel).defects)
    with unchecked():
        assert find_unexplained(clean.to("meta"), kernel.to("meta")).defects.is_meta
        mapped = torch.vmap(lambda each: find_unexplained(marred, each).defects)(kernel[None])
    assert torch.equal(mapped[0], found.defects)


def test_bands_change_nothing(monkeypatch):
    seen = counts()
    seen[np.arange(4, SIDE, 8), np.arange(4, SIDE, 8)] = 9000
    whole, _ = find(seen[None], BELL)
    monkeypatch.setattr(windows, "_BAND_VALUES", 40 * SIDE)
    assert whole.sum() == 20 and np.array_equal(find(seen[None], BELL)[0], whole)


@settings(max_examples=40, deadline=None)
@given(
    st.lists(st.integers(1, 70), min_size=1, max_size=2) | st.just([3, 20, 50]),
    st.integers(1, 3),
    st.sampled_from([2.0**-20, 2.0**20]),
    st.sampled_from([torch.float32, torch.float64]),
    st.integers(0, 99),
)
def test_the_answer_depends_on_neither_the_batch_nor_the_unit(sides, channels, unit, dtype, seed):
    generator = torch.Generator().manual_seed(seed)
    batch = 1 + 0.01 * torch.randn(3, channels, *sides, generator=generator, dtype=dtype)
    batch[0, ..., : sides[-1] // 5] = 0
    batch[1][torch.rand(batch[1].shape, generator=generator) < 0.003] = 9
    batch[2][torch.rand(batch[2].shape, generator=generator) < 0.01] = math.nan
    kernel, before = fej.gaussian_kernel(1.5, dims=len(sides)).to(dtype)[None, None], batch.clone()

    def masks(images):
        nothing = torch.zeros_like(images, dtype=torch.bool)
        return find_unexplained(images, kernel) or (nothing, nothing[:, :1])

    defects, overlays = masks(batch)
    alone = zip(*(masks(unit * image) for image in batch.split(1)), strict=True)
    assert all(map(torch.equal, (defects, overlays), map(torch.cat, alone)))
    assert not (defects & overlays).any() and batch[defects | overlays].isfinite().all()
    assert torch.equal(batch.nan_to_num(), before.nan_to_num())
