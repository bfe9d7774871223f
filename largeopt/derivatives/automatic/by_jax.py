"""Derivatives by JAX, compiled and in double precision whatever JAX's own setting."""

from collections.abc import Callable

import numpy as np

from largeopt.core.extras import optional
from largeopt.derivatives.automatic.differentiated import MOST_DENSE_ENTRIES, Unavailable
from largeopt.typing import Foreign, Unchecked

Function = Callable[..., Foreign]


def library() -> Foreign:
    return optional("jax", "jax")


def compiled(function: Function, name: str) -> Function:
    """It takes and returns NumPy arrays."""
    jax, by_shapes = library(), dict[Foreign, Function]()

    def call(*arguments: Foreign) -> Foreign:
        shapes = tuple(map(np.shape, arguments))
        try:
            with jax.enable_x64(True):
                if shapes not in by_shapes:
                    by_shapes[shapes] = _jitted(function, arguments)
                return by_shapes[shapes](*arguments)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            cause = str(error).splitlines()[0]
            raise TypeError(
                f"JAX cannot trace {name}. Write it with jax.numpy, with no `if` on values, and "
                f"with no NumPy array that an argument indexes: {cause}"
            ) from error

    return call


def _jitted(function: Function, arguments: tuple[Foreign, ...]) -> Function:
    """The arrays that it closes over become arguments. As constants, a mesh is slow to compile."""
    jax, core = library(), optional("jax.extend.core", "jax")
    traced, result = jax.make_jaxpr(function, return_shape=True)(*arguments)
    constants, structure = jax.device_put(traced.consts), jax.tree.structure(result)
    jitted = jax.jit(
        lambda held, *given: core.jaxpr_as_fun(core.ClosedJaxpr(traced.jaxpr, held))(*given)
    )
    return lambda *given: structure.unflatten(map(np.asarray, jitted(constants, *given)))


class _FirstThatCompiles:
    """Ways to one derivative. The function itself has been traced already, so a way that fails
    needs a rule that the function lacks."""

    def __init__(self, name: str, *ways: Function) -> None:
        self.ways, self.is_proven = [compiled(way, name) for way in ways], False

    def __call__(self, *arguments: Foreign) -> Foreign:
        while self.ways and not self.is_proven:
            try:
                answer = self.ways[0](*arguments)
            except (TypeError, ValueError, NotImplementedError):
                del self.ways[0]
            else:
                self.is_proven = True
                return answer
        if not self.ways:
            raise Unavailable
        return self.ways[0](*arguments)


class ByJax:
    def __init__(self, function: Callable[[Foreign], Unchecked], name: str) -> None:
        jax = library()

        def vector(x: Foreign) -> Foreign:
            return jax.numpy.ravel(jax.numpy.asarray(function(x), dtype=float))

        def scalar(x: Foreign) -> Foreign:
            if (value := vector(x)).size != 1:
                raise ValueError(f"{name} must return a scalar, got {value.size} values")
            return value[0]

        def backward(x: Foreign, weights: Foreign) -> Foreign:
            return jax.vjp(vector, x)[1](weights)[0]

        def forward_by_transposing(x: Foreign, p: Foreign) -> Foreign:
            values, pull_back = jax.vjp(vector, x)
            return jax.linear_transpose(pull_back, values)((p,))[0]

        def jacobian_by_rows(x: Foreign) -> Foreign:
            if jax.eval_shape(vector, x).size ** 2 > MOST_DENSE_ENTRIES:
                raise NotImplementedError
            return jax.jacrev(vector)(x)

        self.values, self.backward = compiled(vector, name), compiled(backward, name)
        self.value_and_gradient = compiled(jax.value_and_grad(scalar), name)
        self.forward = _FirstThatCompiles(
            name, lambda x, p: jax.jvp(vector, (x,), (p,))[1], forward_by_transposing
        )
        self.hessp = _FirstThatCompiles(
            name, lambda x, weights, p: jax.jvp(lambda x: backward(x, weights), (x,), (p,))[1]
        )
        self.jacobian = _FirstThatCompiles(name, jax.jacfwd(vector), jacobian_by_rows)
        self.hessian = _FirstThatCompiles(name, jax.jacfwd(backward))
