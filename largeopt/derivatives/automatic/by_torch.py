"""Derivatives by PyTorch, on the CPU. Every product runs backward through a graph that is kept."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from largeopt.core.extras import optional
from largeopt.derivatives.automatic.differentiated import Unavailable
from largeopt.linalg.arrays import Matrix, Vector, inner
from largeopt.typing import Foreign, Unchecked

Tensor = Foreign
KEPT_GRAPHS = 2  # of the iterate, and of the last trial point


class _Graph(NamedTuple):
    """`output` as a function of `x`, and Jᵀ`weights` as a function of both once it is needed."""

    point: Vector
    x: Tensor
    output: Tensor
    weights: Tensor = None
    gradient: Tensor = None


class ByTorch:
    def __init__(self, function: Callable[[Foreign], Unchecked], name: str) -> None:
        self.torch, self.function, self.name = optional("torch", "torch"), function, name
        self._graphs: list[_Graph] = []
        self._differentiates_twice: bool | None = None

    @contextmanager
    def _in_double_precision(self) -> Iterator[None]:
        torch = self.torch
        default = torch.get_default_dtype()
        torch.set_default_dtype(torch.float64)
        try:
            with torch.enable_grad():
                yield
        finally:
            torch.set_default_dtype(default)

    def _graph(self, point: Vector) -> _Graph:
        known = [np.array_equal(graph.point, point) for graph in self._graphs]
        graph = self._graphs.pop(known.index(True)) if any(known) else self._traced(point)
        self._graphs = [graph, *self._graphs[: KEPT_GRAPHS - 1]]
        return graph

    def _traced(self, point: Vector) -> _Graph:
        torch = self.torch
        x = torch.tensor(point, requires_grad=True)
        with self._in_double_precision():
            try:
                output = self.function(x.clone())  # It may write to its argument.
            except RuntimeError as error:
                if "numpy()" not in str(error):
                    raise
                output = None
            if isinstance(output, list | tuple) and all(map(torch.is_tensor, output)):
                output = torch.cat([part.reshape(-1) for part in output])
            if not (torch.is_tensor(output) and output.requires_grad):
                raise TypeError(
                    f"PyTorch cannot trace {self.name}. Compute its result from x by torch's "
                    "operations alone, with tensors in the place of NumPy arrays"
                )
            return _Graph(point.copy(), x, output.reshape(-1).double())

    def _pulled(
        self, output: Tensor, onto: Tensor, weights: Foreign, is_kept: bool = False
    ) -> Tensor:
        if not output.requires_grad:
            return self.torch.zeros_like(onto)
        weights = weights if self.torch.is_tensor(weights) else self.torch.tensor(weights)
        with self._in_double_precision():
            return self.torch.autograd.grad(
                output,
                onto,
                weights,
                retain_graph=True,
                create_graph=is_kept,
                materialize_grads=True,
            )[0]

    def values(self, x: Vector) -> Vector:
        return _as_array(self._graph(x).output)

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        if (value := self.values(x)).size != 1:
            raise ValueError(f"{self.name} must return a scalar, got {value.size} values")
        return value[0], self.backward(x, np.ones(1))

    def backward(self, x: Vector, weights: Vector) -> Vector:
        graph = self._graph(x)
        return _as_array(self._pulled(graph.output, graph.x, weights))

    def forward(self, x: Vector, p: Vector) -> Vector:
        graph = self._with_gradient(x, None)
        return _as_array(self._pulled(graph.gradient, graph.weights, p))

    def hessp(self, x: Vector, weights: Vector, p: Vector) -> Vector:
        graph = self._with_gradient(x, weights)
        return _as_array(self._pulled(graph.gradient, graph.x, p))

    def jacobian(self, x: Vector) -> Matrix:
        if self.values(x).size < x.size:
            raise Unavailable  # Its rows are fewer.
        return np.column_stack([self.forward(x, unit) for unit in np.eye(x.size)])

    def hessian(self, x: Vector, weights: Vector) -> Matrix:
        raise Unavailable

    def _with_gradient(self, x: Vector, weights: Vector | None) -> _Graph:
        graph = self._graph(x)
        if self._differentiates_twice is None:
            self._differentiates_twice = self._is_backward_traced(graph)
        if not self._differentiates_twice:
            raise Unavailable
        if graph.weights is None or not (
            weights is None or np.array_equal(weights, _as_array(graph.weights))
        ):
            graph = self._graphs[0] = self._extended(graph, weights)
        return graph

    def _extended(self, graph: _Graph, weights: Vector | None) -> _Graph:
        given = np.ones(len(graph.output)) if weights is None else weights
        traced = self.torch.tensor(given, requires_grad=True)
        gradient = self._pulled(graph.output, graph.x, traced, is_kept=True)
        return graph._replace(weights=traced, gradient=gradient)

    def _is_backward_traced(self, graph: _Graph) -> bool:
        """A user's own backward pass may leave the graph without a word. Then w·Jp ≠ p·Jᵀw."""
        rng = np.random.default_rng(0)
        weights, p = rng.normal(size=len(graph.output)), rng.normal(size=graph.point.size)
        try:
            graph = self._extended(graph, weights)
            image = _as_array(self._pulled(graph.gradient, graph.weights, p))
        except RuntimeError:
            return False
        gradient = _as_array(graph.gradient)
        return abs(inner(weights, image) - inner(p, gradient)) <= 1e-6 * float(
            np.abs(gradient).sum()
        )


def _as_array(tensor: Tensor) -> Vector:
    return np.array(tensor.detach().numpy())
