"""`largeopt demo`."""

import argparse

NAME, HELP = "demo", "solve a nonlinear PDE of a million unknowns"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--side", type=_positive_integer, default=1000, help="unknowns along a side (default 1000)"
    )


def _positive_integer(text: str) -> int:
    if not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"expected a positive integer, got {text!r}")
    return int(text)


def run(options: argparse.Namespace) -> int:
    from largeopt.api.minimize import minimize
    from largeopt.problems import reaction_diffusion

    side = options.side
    print(f"Solving -Laplace(u) + 10 u^3 = f on a {side} x {side} grid: {side**2:,} unknowns.")
    print("The first run also compiles the kernels.\n", flush=True)
    pde = reaction_diffusion(side)
    result = minimize(pde.fun_and_grad, pde.x0, jac=True, hess=pde.hess, options={"disp": True})
    return 0 if result.success else 1
