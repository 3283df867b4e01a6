"""The `torchfej` command. Each command imports its own work, so that `--help` needs no torch."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from torchfej import __version__
from torchfej.app.devices import ask_for_huge_pages
from torchfej.app.flags import FOR_BOTH, FOR_DEBLUR, job_from, taking
from torchfej.app.terminal import errors_as_messages, say

_EXIT_CODES = (
    "Exit code: 0 if every result is feasible, 3 if all were written but one is not feasible "
    "or its blur was not identified, 1 after an error, 2 if the command line cannot be parsed."
)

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


@app.callback(invoke_without_command=True)
def _options(
    version: Annotated[bool, Option("--version", help="Show the version.")] = False,
) -> None:
    """Image restoration: say what you know, get an image that satisfies it."""
    if version:
        say(f"torchfej {__version__}")
        raise typer.Exit


@app.command(epilog=_EXIT_CODES)
@taking(FOR_DEBLUR | FOR_BOTH)
@errors_as_messages()
def deblur(**flags: Any) -> None:
    """Deblur image files. Without --kernel, --gaussian, --motion, --disk, --optics or --na, the
    blur of each image is estimated.
    """
    job = job_from(flags)
    from torchfej.app.files.run import run_job

    raise typer.Exit(run_job(job))


@app.command(epilog=_EXIT_CODES)
@taking(FOR_BOTH)
def denoise(**flags: Any) -> None:
    """Remove the noise from image files, and sharpen nothing."""
    deblur(**flags, disk=0.5)  # a blur that stays within its pixel


@app.command(epilog=_EXIT_CODES)
@errors_as_messages()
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
    from torchfej.app.dispatch import run_config

    flags = [f"{k}={v}" for k, v in {"device": device, "seed": seed}.items() if v is not None]
    raise typer.Exit(run_config(config, out, [*(settings or ()), *flags]))


@app.command()
@errors_as_messages()
def demo(
    out: Annotated[
        Path, Option("--out", "-o", metavar="DIR", help="The folder for the results.")
    ] = Path("torchfej-demo"),
) -> None:
    """Blur a built-in photograph and restore it."""
    from torchfej.app.dispatch import run_demo

    raise typer.Exit(run_demo(out))
