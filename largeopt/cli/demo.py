"""`largeopt demo`."""

import argparse
import sys

from largeopt.cli.arguments import BAD_INPUT, writable
from largeopt.typing import Foreign

NAME, HELP = "demo", "solve a nonlinear PDE of a million unknowns"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--side", type=_positive_integer, default=1000, help="unknowns along a side (default 1000)"
    )
    parser.add_argument(
        "--plot",
        type=writable(".png", ".svg", ".pdf", ".jpg"),
        metavar="FILE",
        help="draw the solution and its convergence: .png, .svg, .pdf or .jpg",
    )


def _positive_integer(text: str) -> int:
    if not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"expected a positive integer, got {text!r}")
    return int(text)


def run(options: argparse.Namespace) -> int:
    from largeopt.api.minimize import minimize
    from largeopt.core.extras import optional
    from largeopt.problems import reaction_diffusion

    try:
        figures = options.plot and optional("matplotlib.figure", "plot")
    except ImportError as error:
        print(f"largeopt: error: {error}", file=sys.stderr)
        return BAD_INPUT
    side = options.side
    print(f"Solving -Laplace(u) + 10 u^3 = f on a {side} x {side} grid: {side**2:,} unknowns.")
    print("The first run also compiles the kernels.\n", flush=True)
    pde = reaction_diffusion(side)
    result = minimize(
        pde.fun_and_grad,
        pde.x0,
        jac=True,
        hess=pde.hess,
        options={"disp": True},
        progress=sys.stderr.isatty(),
    )
    if figures:
        _draw(figures.Figure(figsize=(9, 3.6), layout="constrained"), result, side).savefig(
            options.plot, dpi=110
        )
    return 0 if result.success else 1


def _draw(figure: Foreign, result: Foreign, side: int) -> Foreign:
    from largeopt.plot import convergence

    left, right = figure.subplots(1, 2)
    image = left.imshow(result.x.reshape(side, side), origin="lower", extent=(0, 1, 0, 1))
    figure.colorbar(image, label="u")
    left.set_title(f"−Δu + 10u³ = f, {side**2:,} unknowns")
    convergence({f"{result.method} ({result.precond})": result}, ax=right)
    right.set_title(f"{result.outcome}: {result.nit} iterations, {result.ncg} CG steps")
    return figure
