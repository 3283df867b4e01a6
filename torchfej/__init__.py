"""Image restoration by convex feasibility: say what you know, get an image that satisfies it."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

__version__ = "0.4.0"

# Names load on first use, so that the command line can start without torch.
if TYPE_CHECKING:
    from torchfej.engine.choose import compromise, minimize, project
    from torchfej.engine.euler import stochastic_euler, stochastic_gradient_descent
    from torchfej.engine.fixed_point import krasnoselskii_mann
    from torchfej.engine.relaxation import RandomRelaxation
    from torchfej.engine.result import History, Progress, Result, Status
    from torchfej.engine.solve import solve
    from torchfej.engine.splitting import davis_yin, douglas_rachford, forward_backward
    from torchfej.engine.user_cuts import solve_with_cuts
    from torchfej.estimates.repair import repair_kernel
    from torchfej.estimates.sensor import Sensor
    from torchfej.imaging.blind import estimate_kernel
    from torchfej.imaging.blocks import deblur_blocks
    from torchfej.imaging.deblur import deblur
    from torchfej.imaging.result import DeblurResult
    from torchfej.io.reading import read_image
    from torchfej.io.writing import write_image
    from torchfej.layers.modules import Constrain, DataConsistency, Deblur, Restore
    from torchfej.layers.transforms import DeblurTransform
    from torchfej.operators.base import FunctionOperator, LinearOperator
    from torchfej.operators.blur import Blur
    from torchfej.operators.differences import Differences
    from torchfej.operators.kernels import disk_kernel, gaussian_kernel, motion_kernel
    from torchfej.operators.optics import optical_kernel
    from torchfej.operators.sampling import Downsample, Mask
    from torchfej.operators.varying import VaryingBlur
    from torchfej.priors.learned import LearnedPrior
    from torchfej.priors.restore import restore
    from torchfej.sets.base import ConvexSet
    from torchfej.sets.box import Box
    from torchfej.sets.implicit import LevelSet, ProximityOperator, Resolvent
    from torchfej.sets.interval_ball import IntervalBall
    from torchfej.sets.known import KnownFrequencies, KnownPixels
    from torchfej.sets.linear import HalfSpace, Hyperplane, TotalFlux
    from torchfej.sets.noise import noise_radius
    from torchfej.sets.norm_balls import EuclideanBall, L1Ball, TotalVariationBall
    from torchfej.sets.photon_counts import PhotonCounts
    from torchfej.sets.residual_ball import ResidualBall
    from torchfej.sets.sampled import SampledFamily
    from torchfej.sets.slabs import Slabs

_NAMES_BY_MODULE = {
    "engine.choose": ["project", "minimize", "compromise"],
    "engine.euler": ["stochastic_euler", "stochastic_gradient_descent"],
    "engine.fixed_point": ["krasnoselskii_mann"],
    "engine.relaxation": ["RandomRelaxation"],
    "engine.result": ["History", "Progress", "Result", "Status"],
    "engine.solve": ["solve"],
    "engine.splitting": ["davis_yin", "douglas_rachford", "forward_backward"],
    "engine.user_cuts": ["solve_with_cuts"],
    "estimates.repair": ["repair_kernel"],
    "estimates.sensor": ["Sensor"],
    "imaging.deblur": ["deblur"],
    "imaging.blocks": ["deblur_blocks"],
    "imaging.blind": ["estimate_kernel"],
    "layers.modules": ["Constrain", "DataConsistency", "Deblur", "Restore"],
    "imaging.result": ["DeblurResult"],
    "layers.transforms": ["DeblurTransform"],
    "io.reading": ["read_image"],
    "io.writing": ["write_image"],
    "operators.base": ["LinearOperator", "FunctionOperator"],
    "operators.blur": ["Blur"],
    "operators.differences": ["Differences"],
    "operators.kernels": ["disk_kernel", "gaussian_kernel", "motion_kernel"],
    "operators.optics": ["optical_kernel"],
    "operators.sampling": ["Downsample", "Mask"],
    "operators.varying": ["VaryingBlur"],
    "priors.learned": ["LearnedPrior"],
    "priors.restore": ["restore"],
    "sets.base": ["ConvexSet"],
    "sets.box": ["Box"],
    "sets.implicit": ["LevelSet", "ProximityOperator", "Resolvent"],
    "sets.interval_ball": ["IntervalBall"],
    "sets.known": ["KnownFrequencies", "KnownPixels"],
    "sets.linear": ["HalfSpace", "Hyperplane", "TotalFlux"],
    "sets.noise": ["noise_radius"],
    "sets.norm_balls": ["EuclideanBall", "L1Ball", "TotalVariationBall"],
    "sets.photon_counts": ["PhotonCounts"],
    "sets.residual_ball": ["ResidualBall"],
    "sets.sampled": ["SampledFamily"],
    "sets.slabs": ["Slabs"],
}
_HOMES = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchfej' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"torchfej.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)


class _FormerModules:
    """A saved layer names its classes by module. Python asks here for a module that is gone."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> Any:
        if not name.startswith("torchfej."):
            return None
        return importlib.import_module("torchfej.stored.moved").former_module(name)


sys.meta_path.append(_FormerModules)
