import pytest
import torch
from PIL import Image
from torchvision import tv_tensors
from torchvision.transforms import v2

import torchfej as fej
from tests.support.photographs import KERNEL, shot

PIXELS = (255 * shot("chelsea", 42)[0]).round().byte()
EXPECTED = (255 * fej.deblur(PIXELS, KERNEL, prior="tv").x).round().byte()
TRANSFORM = fej.DeblurTransform(fej.Deblur(KERNEL, prior="tv"))


def test_only_the_image_of_a_sample_is_restored():
    others = {
        "mask": tv_tensors.Mask(PIXELS[0] > 100),
        "boxes": tv_tensors.BoundingBoxes([[1, 2, 9, 9]], format="XYXY", canvas_size=(32, 32)),
        "labels": torch.tensor([3]),
        "name": "cat",
    }
    sample = v2.Compose([TRANSFORM])({"image": tv_tensors.Image(PIXELS), **others})
    assert isinstance(sample["image"], tv_tensors.Image) and torch.equal(sample["image"], EXPECTED)
    assert all(sample[key] is value for key, value in others.items())


@pytest.mark.parametrize("has_alpha", [False, True])
def test_a_pillow_image_stays_one_and_keeps_its_alpha(has_alpha):
    alpha = [PIXELS[:1]] * has_alpha
    restored = TRANSFORM(v2.functional.to_pil_image(torch.cat([PIXELS, *alpha])))
    assert torch.equal(v2.functional.pil_to_tensor(restored), torch.cat([EXPECTED, *alpha]))


def test_a_float_image_is_restored_as_by_the_function():
    restored = fej.DeblurTransform(KERNEL)(tv_tensors.Image(PIXELS / 255))
    assert torch.equal(restored, fej.deblur(PIXELS, KERNEL).x)


def test_a_label_before_a_plain_image_is_left_alone():
    label, image = TRANSFORM(torch.tensor([3]), PIXELS)
    assert label.tolist() == [3] and torch.equal(image, EXPECTED)


@pytest.mark.parametrize("order", ["<u2", ">u2"])
def test_a_16_bit_pillow_image_keeps_its_depth(order):
    deep = (PIXELS[0].int() * 200).to(torch.uint16)
    restored = TRANSFORM(Image.fromarray(deep.numpy().astype(order)))
    assert torch.equal(v2.functional.pil_to_tensor(restored)[0], TRANSFORM(deep))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("mode", ["P", "HSV", "LAB"])
def test_a_pillow_image_that_does_not_hold_light_is_restored_as_rgb(mode):
    image = v2.functional.to_pil_image(PIXELS).convert(mode)
    assert TRANSFORM(image).tobytes() == TRANSFORM(image.convert("RGB")).tobytes()
