"""The numbers that decide between blurs, and on a verdict."""

from typing import NamedTuple


class Thresholds(NamedTuple):
    """Scores are in units of evidence, which is the log of a ratio of misfits."""

    phase: float = 4.0  # the weight of the sparsity that a kernel's phase adds
    ink: float = 2.0  # on a page, that of the log of how much it concentrates the ink
    halo: float = 3.0  # that of light under black, as its RMS over the picture's deviation
    plain_halo: float = 0.12  # this much of that light is seen at a glance
    reach: float = 0.007  # for each pixel of a free kernel's radius, as it may copy the scene
    smoothing: float = 0.25  # for a kernel that was fitted smooth, which flatters it
    accepted: float = 0.6  # the score that a blur needs. Any picture may give half of it
    structure: float = 0.35  # beyond any Gaussian's evidence, shows that a blur is no mere softness
    explained: float = 0.47  # the share of the evidence for any blur that a soft lens needs
    natural: float = 0.22  # the coarsest octave's misfit with no blur, in most sharp photographs
    unexplained: float = 0.35  # that misfit, at which a long shake is looked for
    slight: float = 0.55  # a kernel that keeps this contrast of a period of 5 pixels is no blur
    crisp: float = 3.7  # the `steepness` of a sharp photograph's edges
    crisp_print: float = 6.0  # that of a page, whose strokes are so close that ghosts are steep
    defocused: float = 2.8  # the most that a disk leaves. One of radius 2 leaves about 2
    sharp_part: float = 0.05  # the share of the edges that may be sharper than a lens's blur
    pattern: float = 0.6  # the correlation of a pattern's gradient with itself, far away
    soft_lens: float = 0.55  # its least variance. Sharp photographs reach half of it
    radial: float = 0.93  # a lens that varies must cut the widths' loss to this share
    stars: float = 0.13  # the error of stars that agree. Counts, which have no glints, get twice it
    lamps: float = 0.35  # that of the streaks of lamps


THRESHOLDS = Thresholds()
