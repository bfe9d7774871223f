"""Each solve has a process of its own, warmed on a small problem, and runs once. Memory is its
peak, with the problem's own data. L-BFGS, LPs and constraints have their large cases above.
"""

from collections.abc import Iterator

from benchmarks.harness import Row, duration, python

TITLE = "Ten times the size"

SCRIPT = """
import largeopt as lo
from benchmarks.harness import peak_gigabytes
for side in 300, {side}:
    p = lo.problems.{problem}(side)
    result = {call}
    assert result.success
print(result.time, peak_gigabytes())
"""
NEWTON = "lo.minimize(p.fun_and_grad, p.x0, jac=True, hess=p.hess, bounds=p.bounds)"
CASES = {
    "Newton-CG, n = 10⁷": ("reaction_diffusion", NEWTON, 1000),
    "Obstacle, n = 2,500,000": ("obstacle", NEWTON, 500),
    "Deblurring, n = 2,500,000": ("deblurring", "lo.least_squares(p.residuals, p.x0, p.jac)", 500),
}


def tenfold() -> Iterator[Row]:
    for what, (problem, call, side) in CASES.items():
        (time, peak), (large_time, large_peak) = (
            map(float, python("-c", SCRIPT.format(problem=problem, call=call, side=n)).split())
            for n in (side, round(side * 10**0.5))
        )
        growth = f"{large_time / time:.1f}× the time, {large_peak / peak:.1f}× the memory"
        yield Row(what, f"{duration(large_time)}, {large_peak:.2f} GB", "", growth)


ALL = [tenfold]
