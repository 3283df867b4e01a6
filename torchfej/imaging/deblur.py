"""`deblur`: from the arguments as users give them to a batch, and back."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import torch
from torch import Tensor

from torchfej.core.autograd import is_tracked
from torchfej.core.host import few_reads
from torchfej.core.tensors import require, without_autocast, working_dtype
from torchfej.engine.solve import checked_sets
from torchfej.estimates.sensor import Light
from torchfej.imaging.arguments import (
    as_batch,
    as_float,
    as_tensor,
    masked,
    region_of,
    require_fractions,
    split_noise,
    stated_sensor,
)
from torchfej.imaging.blind import deblur_blind
from torchfej.imaging.kernels import Kernel, kernel_and_dims, normalised, require_flat, unit_blur
from torchfej.imaging.options import Options
from torchfej.imaging.pipeline import restored
from torchfej.imaging.result import DeblurResult, no_images
from torchfej.imaging.screening import Screened
from torchfej.operators.varying import VaryingBlur
from torchfej.priors.choice import Prior, choose_prior
from torchfej.sets.base import ConvexSet


@few_reads()
def deblur(
    image: Tensor,
    kernel: Kernel | None = None,
    *,
    noise: Tensor | float | None = None,
    prior: Prior | None = None,
    smoothness: float = 1.0,
    constraints: Iterable[ConvexSet] = (),
    value_range: tuple[float, float] | None = None,
    dims: int | None = None,
    iterations: int | None = None,
    tile: int | None = None,
    light: Light | None = None,
    gain: Tensor | float | None = None,
    offset: Tensor | float | None = None,
    read_noise: Tensor | float | None = None,
    refine: bool = False,
    mask: Tensor | None = None,
    resolution: float | None = None,
    region: tuple[int, int, int, int] | None = None,
    series: bool = False,
    colour: bool | None = None,
    progress: Callable[[float], object] | None = None,
) -> DeblurResult:
    """Undo a blur. The result agrees with the image up to noise, or its status says why not.

    What is not given of the `Sensor` is estimated. Nothing is assumed beyond the border. Clipped
    pixels count as inequalities. NaN and infinite ones are unobserved, and so are those that cannot
    have passed through the blur: hot pixels and bad columns are filled in, and bars and padding
    come back as they were. The data may have any scale.

    Without a kernel, each image's own is estimated and judged. An image that is sharp comes back
    unchanged. So does one whose blur is not identified, with the status `Status.UNIDENTIFIED`.

    Args:
        image: ``(H, W)`` or ``(..., C, H, W)``; with a 3-D kernel, ``(D, H, W)`` or
            ``(..., C, D, H, W)``. uint8 and uint16 are scaled to [0, 1] and give float32. A NumPy
            array is taken too, here and for the kernel; the result is a tensor.
        kernel: ``(h, w)`` or ``(d, h, w)``, centred at ``size // 2``; or one for each image and
            channel, as ``(B or 1, C or 1, h, w)``; or a list with one of any size for each image.
            It convolves, so flip a kernel of ``conv2d`` or kornia, which correlate. It is
            normalised to sum to one. So is each kernel of a `VaryingBlur`, whose nodes span the
            image and whose boundary is ignored.
        noise: The standard deviation of white noise, in the units of the result: one number,
            one for each image, or a tensor that broadcasts against the image. Without it, the noise
            may grow with the light, or be coloured.
        prior: ``"learned"``, the default for images; ``"large"``, which is slower and sharper;
            ``"tv"``, the default for stacks; a ``.safetensors`` file of weights that you trained;
            or a denoiser ``f(image, sigma)``, which gets a batch and a ``(B, 1, 1, 1)`` tensor in
            the units of the result.
        smoothness: 2 is smoother and 0.5 sharper. It scales the noise that the prior assumes.
        constraints: More sets for the result to lie in. They see it as ``(B, C, H, W)``, in the
            values that are returned, and they guide the prior too.
        value_range: The result's range; brighter light is clipped, with a note. By default the
            lower end is 0 if the image is not negative, and the upper end 1 if it is a picture that
            is not above it. Measured light has no upper end: stacks, data whose gain, offset or
            read noise is given, and stars, beads or cells that sharpen beyond 1.
        dims: 2 or 3, where the shapes do not tell. A stack of four slices or fewer needs it.
        iterations: Steps of total variation, which also start the other priors.
        tile: The side of the overlapping tiles of a large image. Unless given it is 512, and on
            a GPU as large as the free memory allows.
        light: ``"linear"`` if the values are amounts of light. ``"srgb"`` for a photograph, which
            is decoded, deblurred and encoded again. ``"auto"`` decides from the image. The default
            is ``"linear"`` with a kernel, and ``"auto"`` without.
        gain: The image's units for each detected photon, if known. Like the next two it is one
            number or one for each image, after integers are scaled, and not for use with ``noise``.
        offset: The value without light. It stays in the result.
        read_noise: The standard deviation without light.
        refine: Take the kernel as a guess, and estimate each image's own from there.
        mask: False marks a pixel that says nothing of the scene, which is then filled in. It
            broadcasts against the image.
        resolution: Restore to a Gaussian of this full width at half maximum, in pixels, and not to
            points. Stars then stay round. The status is that of the scene before this smoothing.
        region: ``(x, y, width, height)``. Only this part is restored and returned, with the
            estimates of the whole image. Constraints must then be pixelwise.
        series: Without a kernel: the images are frames through one lens, and share one estimate
            unless the camera shook.
        colour: True if the channels show one scene, and are restored jointly. False if each shows
            its own, as dyes do. By default they are joint where they share their edges.
            Equal channels are restored once, and stay equal.
        progress: Called after each tile with the share of the work that is done.

    Raises:
        ValueError: If the kernel sums to zero or is not finite, if shapes or devices do not
            match, if the kernel's shape has two readings, or if a stack has no kernel.

    Example:
        >>> import torch, torchfej as fej
        >>> square = torch.nn.functional.pad(torch.full((8, 8), 0.5), (12, 12, 12, 12), value=0.2)
        >>> kernel = fej.motion_kernel(7)
        >>> result = deblur(fej.Blur(kernel)(square), kernel)
        >>> bool(result.converged), bool((result.x - square).abs().mean() < 0.002)
        (True, True)
    """
    image = as_tensor(image, "image")
    was_scaled, image = not image.is_floating_point(), as_float(image)
    given, dims = _kernel_for(image, kernel, dims, refine)
    batch, is_blind = as_batch(image, dims).to(working_dtype(image)), given is None or refine
    noise, unevenness = split_noise(noise, batch, image.shape)
    light = light or ("auto" if given is None else "linear")
    require(
        unevenness is None or (light == "linear" and not is_blind),
        'A noise level for each pixel needs a kernel, light="linear" and no refine.',
    )
    stated = stated_sensor(batch, light, noise, gain, offset, read_noise, value_range)
    stated = stated._replace(unevenness=unevenness)
    if was_scaled:
        require_fractions(stated)
    constraints = checked_sets(constraints, allow_none=True)
    weights = given.kernels if isinstance(given, VaryingBlur) else given
    tensors = [value for value in (batch, weights, *stated) if isinstance(value, Tensor)]
    options = Options(
        stated,
        choose_prior(prior, dims, iterations),
        smoothness,
        constraints,
        colour,
        tile,
        resolution,
        None if region is None else region_of(region, batch.shape[-2:]),
        progress,
        image.dtype,
        needs_graph=callable(prior) or bool(constraints) or is_tracked(*tensors),
    )
    if batch.numel() == 0:
        return replace(no_images(batch), x=image.clone(), kernel=batch.new_ones(0, 1, 1, 1))

    blur = None if given is None else unit_blur(given, batch, image.shape)
    observed = batch if mask is None else masked(batch, mask, image.shape)
    tracked = torch.set_grad_enabled(options.needs_graph and torch.is_grad_enabled())
    with without_autocast(batch.device), tracked:
        if blur is None or refine:
            guess = None if blur is None else blur.kernel
            result = deblur_blind(batch, observed, options, guess, series)
            assert result.kernel is not None
            used = result.kernel if image.ndim > 3 else result.kernel[0, 0]
        else:
            used = blur.kernel
            if isinstance(given, Tensor):
                is_shared = used.numel() > given.numel()  # by the frames of a clip
                used = normalised(given, batch) if is_shared else used.reshape(given.shape)
            result = restored(Screened.of(batch, blur._sharpest, observed), blur, options)
            varying = blur if isinstance(blur, VaryingBlur) else None
            result = replace(result, varying=(varying,) * len(result.status))
    notes = tuple(tuple(map(str, own)) for own in result.findings)
    x = result.x.to(image.dtype).reshape(*image.shape[:-2], *result.x.shape[-2:])
    return replace(result, x=x, kernel=used, notes=notes)


def _kernel_for(
    image: Tensor, kernel: Kernel | None, dims: int | None, refine: bool
) -> tuple[Tensor | VaryingBlur | None, int]:
    if kernel is None:
        require(not refine, "refine=True needs a kernel to start from. Give one, or leave it out.")
        require_flat(image, dims)
        return None, 2
    if isinstance(kernel, Tensor) and kernel.ndim > 2 and kernel.shape[0] == image.numel() == 0:
        kernel = kernel.new_ones(1, *kernel.shape[1:])  # it had one for each of no images
    given, dims = kernel_and_dims(image, kernel, dims)
    if refine:
        is_plain = isinstance(given, Tensor)
        require(is_plain, "refine starts from one kernel. Leave it out for a VaryingBlur.")
        require(dims == 2, "refine is for 2-D images. Leave it out for a stack.")
    return given, dims
