"""Enters our solver in Pyomo's `SolverFactory`, without importing Pyomo or the solver.

The `pyomo` command loads this module through its entry point. `pyomo.environ` reads no entry
points, so `import largeopt` loads it too, before or after Pyomo.
"""

import sys

NAME = "largeopt"


def _new_solver(**keywords: object) -> object:
    from largeopt.bridges.for_pyomo import Solver

    return Solver(**keywords)


class _Registrar:
    """An import finder that finds nothing. It only waits until Pyomo has made its factory."""

    is_done = False

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name.startswith("pyomo.") and not self.is_done:
            self.register()

    def register(self) -> None:
        factory = getattr(sys.modules.get("pyomo.opt.base.solvers"), "SolverFactory", None)
        if factory is not None:
            factory.register(NAME, doc="largeopt, for LPs and convex QPs")(_new_solver)
            self.is_done = True


_registrar = _Registrar()
_registrar.register()
if not _registrar.is_done:
    sys.meta_path.insert(0, _registrar)
