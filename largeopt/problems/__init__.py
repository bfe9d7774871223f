"""A gallery of test problems, each at any size."""

from largeopt.problems.example import Example
from largeopt.problems.minimal_surface import minimal_surface
from largeopt.problems.reaction_diffusion import reaction_diffusion
from largeopt.problems.rosenbrock import rosenbrock

__all__ = ["Example", "minimal_surface", "reaction_diffusion", "rosenbrock"]
