"""A gallery of test problems, each at any size."""

from largeopt.problems.example import Example
from largeopt.problems.minimal_surface import minimal_surface
from largeopt.problems.programs import capacity_planning, grid_transport
from largeopt.problems.reaction_diffusion import reaction_diffusion
from largeopt.problems.rosenbrock import rosenbrock

__all__ = [
    "Example",
    "capacity_planning",
    "grid_transport",
    "minimal_surface",
    "reaction_diffusion",
    "rosenbrock",
]
