"""The `torchfej` command. Each command imports its own work, so that `--help` needs no torch."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from torchfej import __version__
from torchfej.app.huge_pages import ask_for_huge_pages
from torchfej.app.terminal import errors_as_messages, say
from torchfej.io.errors import MAX_PIXELS

if TYPE_CHECKING:
    from torchfej.app.config.deblur import DeblurJob

_EXIT_CODES = (
    "Exit code: 0 if every result is feasible, 3 if all were written but one is not feasible "
    "or its blur was not identified, 1 after an error, 2 if the command line cannot be parsed."
)

# The arguments that `deblur` and `denoise` share.
_Inputs = Annotated[
    list[Path],
    Argument(metavar="INPUT", readable=False, help="Files, folders or glob patterns."),
]
_Out = Annotated[
    Path,
    Option("--out", "-o", metavar="OUT", help="A folder, or a file name for a single input."),
]
_Mask = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="An image that is black where pixels are to be ignored and filled in.",
    ),
]
_Light = Annotated[
    str,
    Option(
        metavar="auto|srgb|linear",
        help="How the files store light. auto goes by what each says and shows.",
    ),
]
_Colour = Annotated[
    bool | None,
    Option(
        "--colour/--no-colour",
        help="Whether three channels are one RGB picture. By default the file or its pixels tell.",
    ),
]
_Noise = Annotated[
    float | None,
    Option(
        metavar="LEVEL",
        help="The noise's standard deviation, as a fraction of white, or in a float file's "
        "units. Estimated by default.",
    ),
]
_Gain = Annotated[
    float | None, Option(metavar="COUNTS", help="For each photon. Estimated by default.")
]
_Offset = Annotated[
    float | None, Option(metavar="COUNTS", help="The value without light, if known.")
]
_ReadNoise = Annotated[
    float | None, Option(metavar="COUNTS", help="The deviation without light, if known.")
]
_Prior = Annotated[
    str | None,
    Option(
        metavar="learned|large|tv|FILE",
        help="Learned for images and tv for stacks by default; large is slower and sharper. FILE "
        "holds your own weights.",
    ),
]
_Smoothness = Annotated[float, Option(metavar="FACTOR", help="2 is smoother, 0.5 is sharper.")]
_Depth = Annotated[
    str,
    Option(
        metavar="same|8|16|float",
        help="The results' samples. float is in the input's units and clips no highlight.",
    ),
]
_Device = Annotated[
    str | None, Option(metavar="NAME", help="cpu, cuda, cuda:1. CUDA by default, if present.")
]
_BatchSize = Annotated[
    int | None, Option(metavar="N", help="Images solved at once. Chosen by size by default.")
]
_Tile = Annotated[int | None, Option(metavar="PIXELS", help="The side of a large image's tiles.")]
_MaxPixels = Annotated[int, Option(metavar="N", help="Refuse files with more pixels.")]
_Compare = Annotated[
    bool, Option("--compare", help="Also write before-and-after pictures, and report.html.")
]
_Resume = Annotated[
    bool, Option("--resume", help="Skip files already done with the same settings.")
]

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,  # file names in usage errors stay plain text
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def main(arguments: list[str] | None = None) -> None:
    """Run the command line, `sys.argv` by default. It always ends in `SystemExit`."""
    ask_for_huge_pages()
    app(arguments, prog_name="torchfej")


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"torchfej {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Image restoration: say what you know, get an image that satisfies it."""


@app.command(epilog=_EXIT_CODES)
def deblur(
    inputs: _Inputs,
    out: _Out,
    kernel: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE",
            help="The blur, as an image, FITS, .npy, MATLAB or text file. Repeat for each channel.",
        ),
    ] = None,
    gaussian: Annotated[
        str | None,
        Option(metavar="SIGMA", help="A Gaussian blur, in pixels. Z,Y,X for a stack."),
    ] = None,
    motion: Annotated[
        str | None,
        Option(metavar="LENGTH,ANGLE", help="A straight streak: pixels, degrees anticlockwise."),
    ] = None,
    disk: Annotated[
        float | None, Option(metavar="RADIUS", help="A lens out of focus, in pixels.")
    ] = None,
    na: Annotated[
        float | None,
        Option(
            "--na",
            metavar="APERTURE",
            help="Compute a microscope's blur from its numerical aperture, --wavelength and "
            "--refractive-index.",
        ),
    ] = None,
    optics: Annotated[
        bool,
        Option(
            "--optics",
            help="Compute the blur from what the file states. Other flags fill in or overrule.",
        ),
    ] = False,
    specimen_index: Annotated[
        float | None, Option(metavar="N", help="The specimen's own refractive index.")
    ] = None,
    specimen_depth: Annotated[
        float | None,
        Option(metavar="NM", help="How far under the coverslip. With --optics, half the stack."),
    ] = None,
    wavelength: Annotated[
        list[str] | None,
        Option(metavar="NM", help="Of the emitted light. One for each channel: 461,520."),
    ] = None,
    refractive_index: Annotated[
        float | None,
        Option(metavar="N", help="Of the immersion medium: air 1, water 1.33, oil 1.515."),
    ] = None,
    pinhole: Annotated[
        float | None,
        Option(metavar="AIRY", help="A confocal pinhole's diameter. Wide-field without it."),
    ] = None,
    excitation: Annotated[
        list[str] | None,
        Option(metavar="NM", help="A confocal laser's wavelength, for each channel."),
    ] = None,
    voxel_size: Annotated[
        str | None,
        Option(metavar="NM", help="The image's pixel, or Z,Y,X. Read from each file by default."),
    ] = None,
    oversampling: Annotated[
        str | None,
        Option(
            metavar="FACTOR",
            help="The kernel file's samples to a pixel, or Z,Y,X. From the headers by default.",
        ),
    ] = None,
    repair: Annotated[
        bool,
        Option(help="Take a camera's offset and noise off a kernel file, unwrap it and bin it."),
    ] = True,
    refine: Annotated[
        bool, Option("--refine", help="Take the given blur as a guess, and fit it to each image.")
    ] = False,
    resolution: Annotated[
        float | None,
        Option(metavar="FWHM", help="Restore to a Gaussian of this width, so stars stay round."),
    ] = None,
    mask: _Mask = None,
    light: _Light = "auto",
    colour: _Colour = None,
    noise: _Noise = None,
    gain: _Gain = None,
    offset: _Offset = None,
    read_noise: _ReadNoise = None,
    prior: _Prior = None,
    smoothness: _Smoothness = 1.0,
    iterations: Annotated[
        int | None, Option(metavar="N", help="Steps of total variation. More take longer.")
    ] = None,
    region: Annotated[
        str | None,
        Option(metavar="X,Y,W,H", help="Restore only this part, with the whole image's estimates."),
    ] = None,
    depth: _Depth = "same",
    zarr: Annotated[bool, Option("--zarr", help="Write OME-Zarr, with its pyramid.")] = False,
    device: _Device = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Restore blocks on a dask cluster.")
    ] = None,
    batch_size: _BatchSize = None,
    tile: _Tile = None,
    max_pixels: _MaxPixels = MAX_PIXELS,
    compare: _Compare = False,
    resume: _Resume = False,
) -> None:
    """Deblur image files. Without --kernel, --gaussian, --motion, --disk, --optics or --na, the
    blur of each image is estimated.
    """
    flags = {**locals(), "kernel": kernel or None}
    for name in ("gaussian", "motion", "voxel_size", "oversampling", "region"):
        flags[name] = _listed(flags[name])
    for name in ("wavelength", "excitation"):
        flags[name] = _listed(*flags[name] or ())
    _run_files(flags)


@app.command(epilog=_EXIT_CODES)
def denoise(
    inputs: _Inputs,
    out: _Out,
    mask: _Mask = None,
    light: _Light = "auto",
    colour: _Colour = None,
    noise: _Noise = None,
    gain: _Gain = None,
    offset: _Offset = None,
    read_noise: _ReadNoise = None,
    prior: _Prior = None,
    smoothness: _Smoothness = 1.0,
    depth: _Depth = "same",
    device: _Device = None,
    batch_size: _BatchSize = None,
    tile: _Tile = None,
    max_pixels: _MaxPixels = MAX_PIXELS,
    compare: _Compare = False,
    resume: _Resume = False,
) -> None:
    """Remove the noise from image files, and sharpen nothing."""
    _run_files({**locals(), "disk": 0.5})  # a blur that stays within its pixel


@app.command(epilog=_EXIT_CODES)
def restore(
    config: Annotated[Path, Option(metavar="FILE", help="A YAML file that describes the job.")],
    out: Annotated[
        Path | None, Option("--out", "-o", metavar="DIR", help="Replaces the config's folder.")
    ] = None,
    device: Annotated[str | None, Option(help="Replaces the config's: cpu, cuda, cuda:1.")] = None,
    seed: Annotated[int | None, Option(help="Replaces the config's.")] = None,
    settings: Annotated[
        list[str] | None,
        Option("--set", metavar="KEY=VALUE", help="Replaces a key: solver.tol=1e-4. Repeatable."),
    ] = None,
) -> None:
    """Run the job that a config describes."""
    flags = [f"{k}={v}" for k, v in {"device": device, "seed": seed}.items() if v is not None]
    with errors_as_messages():
        from torchfej.app.dispatch import run_config

        exit_code = run_config(config, out, [*(settings or ()), *flags])
    raise typer.Exit(exit_code)


@app.command()
def demo(
    out: Annotated[
        Path, Option("--out", "-o", metavar="DIR", help="The folder for the results.")
    ] = Path("torchfej-demo"),
) -> None:
    """Blur a built-in photograph and restore it."""
    with errors_as_messages():
        from torchfej.app.dispatch import run_demo

        exit_code = run_demo(out)
    raise typer.Exit(exit_code)


def _run_files(flags: dict[str, Any]) -> None:
    with errors_as_messages():
        job = _job_from_flags(flags | {name: flags[name].lower() for name in ("light", "depth")})
        from torchfej.app.files.run import run_job

        exit_code = run_job(job)
    raise typer.Exit(exit_code)


def _listed(*texts: str | None) -> list[str] | None:
    """The values of a flag that takes several, by commas or by being repeated."""
    return [value for text in texts if text is not None for value in text.split(",")] or None


def _job_from_flags(flags: dict[str, Any]) -> "DeblurJob":
    """Check flags by the rules of a config, and word a refusal in terms of flags."""
    from pydantic import ValidationError

    from torchfej.app.config.deblur import BLUR_SETTINGS, SENSOR_SETTINGS, DeblurJob
    from torchfej.app.config.section import first_reason

    try:
        return DeblurJob.model_validate(flags)
    except ValidationError as refusal:
        error, reason = refusal.errors()[0], first_reason(refusal)
    if error["type"] == "float_parsing":
        reason = f"{error['input']!r} is not a number. Separate numbers by commas"
    if error["loc"]:
        raise ValueError(f"--{str(error['loc'][0]).replace('_', '-')}: {reason}.")
    names = "|".join(BLUR_SETTINGS | SENSOR_SETTINGS)
    reason = re.sub(rf"\b({names})\b", lambda name: f"--{name[0].replace('_', '-')}", reason)
    raise ValueError(f"{reason}.")
