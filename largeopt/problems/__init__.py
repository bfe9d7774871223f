"""Test problems, each at any size."""

from largeopt.problems.bundle import bundle_adjustment, read_bal
from largeopt.problems.control import elliptic_control
from largeopt.problems.curves import hanging_chain, shortest_curve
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
    "elliptic_control",
    "grid_transport",
    "hanging_chain",
    "minimal_surface",
    "obstacle",
    "reaction_diffusion",
    "read_bal",
    "rosenbrock",
    "shortest_curve",
    "torsion",
]
