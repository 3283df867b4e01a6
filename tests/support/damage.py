"""Reads damaged copies of small files in a process of its own, which a crash or a hang ends.

    python -m tests.support.damage FOLDER [COPIES [SEED [NAME ...]]]

It prints one line for each fault. The file that was read last stays in the folder.
"""

import faulthandler
import gzip
import io
import random
import re
import resource
import struct
import sys
import warnings
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from astropy.io import fits
from PIL import Image, PngImagePlugin
from scipy import sparse
from scipy.io import savemat

from torchfej.app.config.loading import load_config
from torchfej.app.dispatch import Job
from torchfej.io.errors import FileContentError
from torchfej.io.kernels import read_kernel
from torchfej.io.reading import read_picture
from torchfej.io.writing import output_suffix, write_picture

SECONDS_A_FILE, MORE_BYTES = 20, 500_000_000
MAX_PIXELS = 1_000_000
GREY = np.random.default_rng(0).integers(1, 255, (16, 18), "u1")
RGB = np.dstack([GREY, GREY[::-1], 255 - GREY])
NUMBERS = (0, -1, -48, 1, 99, 15_000, 2**31 - 1, -(2**31))
CONFIG = b"""version: 1
truth: a.png
observations:
  - &first {count: 2, operator: [{kind: blur, gaussian: 1.5}], noise: {sigma: 0.01}}
  - {<<: *first, count: 3}
sets: [{kind: residual_ball, observations: [1, 2]}, {kind: box, low: 0}]
"""


def made(write):
    write(file := io.BytesIO())
    return file.getvalue()


def tiled(kind):
    image = fits.CompImageHDU(
        GREY.astype("f4" if kind == "RICE_1" else "i2"), compression_type=kind, dither_seed=1
    )
    return fits.HDUList([fits.PrimaryHDU(), image])


def samples():
    """A sound file of each format that is parsed, wholly or in part, by the package itself."""
    exif, text = Image.Exif(), PngImagePlugin.PngInfo()
    exif.update({271: "Maker", 274: 6, 34665: {33434: 0.25}})
    text.add_text("Title", "a title", zip=True)
    text.add(b"gAMA", struct.pack(">I", 45_455))
    tags = {
        "exif": exif.tobytes(),
        "dpi": (300, 300),
        "icc_profile": imagecodecs.cms_profile("srgb"),
    }
    photo, frames = (
        Image.fromarray(RGB),
        {"save_all": True, "append_images": [Image.fromarray(~RGB)]},
    )
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1.5])])
    chips = [fits.ImageHDU(GREY.astype(kind)) for kind in ("u2", "f4")]
    mosaic = made(fits.HDUList([fits.PrimaryHDU(), chips[0], table, chips[1]]).writeto)
    stack = {"data": np.stack([GREY] * 2), "resolution": (5, 5), "metadata": {"axes": "ZYX"}}
    geographic = [(33550, "d", 3, (1, 1, 0)), (42113, "s", 0, "7")]
    return {
        "a.png": made(lambda f: photo.save(f, "PNG", pnginfo=text, **tags)),
        "animated.png": made(lambda f: photo.save(f, "PNG", **frames)),
        "a.jpg": made(lambda f: photo.save(f, "JPEG", **tags)),
        "a.bmp": made(lambda f: photo.save(f, "BMP")),
        "a.avif": made(lambda f: photo.save(f, "AVIF", speed=10, exif=exif)),
        "deep.avif": imagecodecs.avif_encode(RGB.astype("u2"), bitspersample=10, speed=10),
        "exif.tif": made(lambda f: photo.save(f, "TIFF", **tags)),
        "imagej.tif": made(lambda f: tifffile.imwrite(f, imagej=True, **stack)),
        "ome.tif": made(lambda f: tifffile.imwrite(f, ome=True, **stack)),
        "map.tif": made(
            lambda f: tifffile.imwrite(f, GREY, compression="zlib", extratags=geographic)
        ),
        "a.fits": mosaic,
        "a.fits.gz": mosaic,
        **{
            f"{kind}.fits": made(tiled(kind).writeto)
            for kind in ("RICE_1", "HCOMPRESS_1", "PLIO_1")
        },
        "a.npy": made(lambda f: np.save(f, GREY)),
        "a.mat": made(lambda f: savemat(f, {"about": "a bead", "psf": GREY[:3, :3] / 2})),
        "sparse.mat": made(lambda f: savemat(f, {"k": sparse.csc_array(np.eye(3))})),
        "old.mat": made(lambda f: savemat(f, {"k": np.eye(2), "s": 2}, format="4")),
        "a.csv": b'a title\r\n"0,5";1;2e-1 # a comment\r\n3;4,25;5\r\n',
        "a.yaml": CONFIG,
    }


def damaged(data, dice):
    """Cut off, or with a byte, a binary number or a written number replaced."""
    # Runs of padding are most of some files, and matter little.
    place = dice.choice([m.start() for m in re.finditer(rb"(?s)(?!(.)\1{7}).", data)])
    written = list(re.finditer(rb" {0,19}\d+", data))
    match dice.randrange(4):
        case 0:
            return data[:place]
        case 1:
            place, new = (
                place - place % 2,
                struct.pack(dice.choice("<>") + "i", dice.choice(NUMBERS)),
            )
        case 2 if written:
            number = dice.choice(written)
            new = (b"%d" % dice.choice(NUMBERS)).rjust(len(number[0]))
            return data[: number.start()] + new + data[number.end() :]
        case _:
            new = dice.randbytes(1)
    return data[:place] + new + data[place + len(new) :]


def use(path):
    if path.suffix == ".yaml":
        load_config(path, Job)
    elif path.suffix in (".mat", ".csv"):
        read_kernel(path)
    else:  # what can be read must not fail once the work has been done
        picture = read_picture(path, max_pixels=MAX_PIXELS)
        write_picture(path.with_name("result" + output_suffix(path, picture)), picture)


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def main(folder, copies=25, seed=0, *names):
    warnings.simplefilter("ignore")
    faulthandler.enable()
    for name, data in samples().items():
        if names and name not in names:
            continue
        path, dice = Path(folder, name), random.Random(f"{name} {seed}")
        pack = gzip.compress if path.suffix == ".gz" else bytes
        path.write_bytes(pack(data))
        use(path)
        # Each MATLAB file costs a process.
        for copy in range(int(copies) // (12 if path.suffix == ".mat" else 1)):
            path.write_bytes(pack(damaged(data, dice)))
            faulthandler.dump_traceback_later(SECONDS_A_FILE, exit=True)
            before = peak_bytes()
            try:
                use(path)
            except Exception as error:
                is_clear = isinstance(error, FileContentError) and "\n" not in str(error)
                if not is_clear or error.args[0] != path:
                    print(name, copy, repr(error), flush=True)
            if peak_bytes() > before + MORE_BYTES:
                print(name, copy, "took too much memory", flush=True)
    faulthandler.cancel_dump_traceback_later()


if __name__ == "__main__":
    main(*sys.argv[1:])
