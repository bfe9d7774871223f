"""A gallery of test problems, each at any size."""

from largeopt.problems.bundle import bundle_adjustment, read_bal
from largeopt.problems.damped_wave import damped_wave
from largeopt.problems.deblurring import deblurring
from largeopt.problems.example import Example, FitExample
from largeopt.problems.minimal_surface import minimal_surface
from largeopt.problems.obstacles import obstacle, torsion
from largeopt.problems.programs import capacity_planning, grid_transport
from largeopt.problems.reaction_diffusion import reaction_diffusion
from largeopt.problems.rosenbrock import rosenbrock

__all__ = [
    "Example",
    "FitExample",
    "bundle_adjustment",
    "capacity_planning",
    "damped_wave",
    "deblurring",
    "grid_transport",
    "minimal_surface",
    "obstacle",
    "reaction_diffusion",
    "read_bal",
    "rosenbrock",
    "torsion",
]
