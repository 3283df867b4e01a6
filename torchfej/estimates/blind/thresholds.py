"""Every number that decides between blurs, or on a verdict."""

from typing import NamedTuple


class Thresholds(NamedTuple):
    """Scores are in units of evidence: the log of a ratio of misfits.

    Attributes:
        phase: The weight of the sparsity that a kernel's phase adds.
        ink: On a page, the weight of the log of how much a kernel concentrates the ink.
        halo: The weight of light under black, as its RMS over the picture's deviation.
        reach: What a free kernel pays for each pixel of its radius, as it may copy the scene.
        smoothing: What a kernel pays that was fitted smooth, which flatters it in fine octaves.
        accepted: The score that a blur needs. A kernel may find half of it in any picture.
        structure: The evidence beyond any Gaussian's that shows zeros or a direction.
        explained: A blur without those must have this share of all evidence for any blur.
        unexplained: The misfit of the coarsest octave under which no long shake is looked for.
        crisp: The `steepness` of a sharp photograph's edges.
        sharp_part: The share of the edges that may be sharper than the blur of a lens.
        soft_lens: The least variance of a soft lens. Sharp photographs reach half of it.
        radial: A lens that varies must cut the widths' loss to this share.
        stars: The greatest error of stars that agree. Counts, which have no glints, get twice it.
        lamps: Likewise for the streaks of lamps.
    """

    phase: float = 4.0
    ink: float = 2.0
    halo: float = 3.0
    reach: float = 0.007
    smoothing: float = 0.25
    accepted: float = 0.6
    structure: float = 0.35
    explained: float = 0.55
    unexplained: float = 0.35
    crisp: float = 3.7
    sharp_part: float = 0.05
    soft_lens: float = 0.55
    radial: float = 0.93
    stars: float = 0.13
    lamps: float = 0.35


THRESHOLDS = Thresholds()
