import subprocess
import sys

import pytest
import typer
from torch.distributed.run import get_args_parser

from torchfej import __version__
from torchfej.app.cli import app, main
from torchfej.app.config.deblur import DeblurJob


def exit_code(*arguments):
    with pytest.raises(SystemExit) as ending:
        main(list(arguments))
    return ending.value.code


def deblur_parameters():
    return typer.main.get_command(app).commands["deblur"].params


@pytest.mark.parametrize("arguments", ["--help", "deblur --help", "deblur a.png -o b --disk 0"])
def test_help_and_mistakes_in_flags_need_no_torch(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "torchfej", *arguments.split()]
    run = subprocess.run(command, capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"torch", "numpy", "matplotlib"}
    assert "deblur" in run.stdout or "error: --disk" in run.stderr


def test_version(capsys):
    assert exit_code("--version") == 0
    assert capsys.readouterr().out == f"torchfej {__version__}\n"


def test_flags_and_config_keys_are_the_same():
    flags = {parameter.name for parameter in deblur_parameters()}
    assert flags == set(DeblurJob.model_fields) - {"version", "job"}


def test_torchrun_passes_every_flag_on():
    flags = [flag for each in deblur_parameters() for flag in each.opts if flag.startswith("-")]
    ours = ["deblur", "photos", *flags, *(f"{flag}=1" for flag in flags)]
    parsed = get_args_parser().parse_args(["--nproc-per-node", "2", "-m", "torchfej", *ours])
    assert "--resume" in flags
    assert parsed.training_script_args == ours


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--disk 2 --gaussian 1", "--gaussian and --disk are given together"),
        ("--gaussian 1,5", "--gaussian: give one sigma"),
        ("--gaussian wide", "--gaussian: 'wide' is not a number"),
        ("--gaussian 0", "--gaussian: it should be greater than 0"),
        ("--gaussian 1e9", "--gaussian: that is too wide"),
        ("--na 1 --refractive-index 1.3 --wavelength 520000", "--wavelength: give nanometres"),
        ("--na 1 --refractive-index 1.3 --wavelength 520 --voxel-size 1e12", "--voxel-size: give"),
        ("--disk 2 --iterations 1000000000", "--iterations: it should be less"),
        ("--motion 15", "--motion: give a length"),
        ("--motion -3,0", "--motion: give a length"),
        ("--disk nan", "--disk: it should be a finite number"),
        ("--disk 2 --noise -1", "--noise: it should be greater than"),
        ("--disk 2 --batch-size 0", "--batch-size: it should be greater than 0"),
        ("--disk 2 --tile 4", "--tile: it should be greater than"),
        ("--disk 2 --prior best", "--prior: give tv, learned, large, or"),
        ("--disk 2 --prior missing.safetensors", "an existing .safetensors file"),
        ("--disk 2 --device gpu", "device: 'gpu' is not available"),
        ("--disk 2 --device cuda:99", "device: 'cuda:99' is not available"),
        ("--disk 2 --depth 12", "--depth: it should be 'same', '8', '16' or 'float'"),
        ("--disk 2 --iterations 0", "--iterations: it should be greater than 0"),
        ("--disk 2 --oversampling 4", "--oversampling needs --kernel"),
        ("--na 1.4", "--na needs --wavelength"),
        ("--na 1.4 --wavelength 0.52", "--wavelength: give nanometres"),
        ("--na 1.4 --wavelength 520 --refractive-index 1.33", "--refractive-index above it"),
        ("--na 1.4 --voxel-size 0.3,0.1,0.1", "--voxel-size: give nanometres"),
        ("--na 1.4 --excitation 488", "--excitation needs --pinhole"),
        ("--kernel missing.txt", "missing.txt: no such file"),
    ],
)
def test_a_wrong_flag_is_one_line_and_writes_nothing(flags, message, tmp_path, capsys):
    assert exit_code("deblur", "a.png", "-o", str(tmp_path / "out"), *flags.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not any(tmp_path.iterdir())
