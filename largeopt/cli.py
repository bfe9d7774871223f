"""The command `largeopt`."""

import argparse
from collections.abc import Sequence
from importlib.metadata import version

from largeopt.api.minimize import minimize
from largeopt.problems import reaction_diffusion


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="largeopt", description="Large-scale optimisation.")
    parser.add_argument("--version", action="version", version=f"largeopt {version('largeopt')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    demo = commands.add_parser("demo", help="solve a nonlinear PDE of a million unknowns")
    demo.add_argument(
        "--side", type=_positive_integer, default=1000, help="unknowns along a side (default 1000)"
    )
    demo.set_defaults(run=_demo)

    options = parser.parse_args(arguments)
    code: int = options.run(options)
    return code


def _positive_integer(text: str) -> int:
    if not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"expected a positive integer, got {text!r}")
    return int(text)


def _demo(options: argparse.Namespace) -> int:
    side = options.side
    print(f"Solving -Laplace(u) + 10 u^3 = f on a {side} x {side} grid: {side**2:,} unknowns.")
    print("The first run also compiles the kernels.\n", flush=True)
    pde = reaction_diffusion(side)
    result = minimize(pde.fun_and_grad, pde.x0, jac=True, hess=pde.hess, options={"disp": True})
    return 0 if result.success else 1
