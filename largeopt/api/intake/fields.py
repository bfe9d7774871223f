"""A state that is an xarray `DataArray` or `Dataset`. Only the user imports xarray."""

import sys
from itertools import accumulate

import numpy as np

from largeopt.api.intake.shapes import Shape
from largeopt.linalg.arrays import Indices, Vector
from largeopt.typing import Foreign, Unchecked


def is_field(value: object) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, xarray.DataArray | xarray.Dataset)


def layout_of(state: Unchecked, name: str) -> Shape:
    return Field(state, name) if is_field(state) else Shape(state, name)


class Field(Shape):
    """The user's functions see a plain array of its `shape`.

    A `Dataset`'s variables are stacked if they have the same dimensions, and otherwise joined.
    """

    def __init__(self, template: Foreign, name: str) -> None:
        self.template, self.name = template, name
        self.is_dataset = hasattr(template, "data_vars")
        self.arrays = dict(template.data_vars) if self.is_dataset else {template.name: template}
        if not self.arrays:
            raise ValueError(f"{name} has no variables")
        self.ends = [0, *accumulate(array.size for array in self.arrays.values())]
        self.size, self.is_flat = self.ends[-1], False
        first, *others = self.arrays.values()
        self.shape = (len(self.arrays), *first.shape) if self.is_dataset else first.shape
        if any(other.dims != first.dims for other in others):
            self.shape = (self.size,)

    def shown(self, x: Vector) -> Foreign:
        parts = {
            key: part.reshape(array.shape)
            for (key, array), part in zip(
                self.arrays.items(), np.split(x, self.ends[1:-1]), strict=True
            )
        }
        return self.template.copy(data=parts if self.is_dataset else parts.popitem()[1])

    def stacked(self, rows: Unchecked, axis: str, labels: Unchecked = None) -> Foreign:
        """The axis gets another name if the field has a use for that one."""
        while axis in self.template.coords or axis in self.template.dims:
            axis += "_index"
        labels = np.arange(len(rows)) if labels is None else np.asarray(labels)
        fields = [self.shown(row) for row in rows] or [self.template]
        whole = sys.modules["xarray"].concat(fields, axis)
        return whole.isel({axis: slice(len(rows))}).assign_coords({axis: labels})

    def flat(self, value: Unchecked) -> Unchecked:
        """A field is matched by its names and coordinates, and spread along the axes it lacks."""
        if not is_field(value):
            return super().flat(value)
        return np.concatenate(
            [self._like(array, self._variable(value, key)) for key, array in self.arrays.items()]
        )

    def _variable(self, value: Foreign, key: object) -> Foreign:
        if not hasattr(value, "data_vars"):
            return value
        if key not in value.data_vars:
            raise ValueError(f'a Dataset lacks the variable "{key}" of {self.name}')
        return value[key]

    def _like(self, array: Foreign, value: Foreign) -> Vector:
        if extra := set(value.dims) - set(array.dims):
            raise ValueError(f"a field has the dimension {extra.pop()!r}, which {self.name} lacks")
        try:
            wanted = {dim: array[dim] for dim in value.dims if dim in value.indexes}
            value = value.sel({dim: wanted[dim].values for dim in wanted if dim in array.indexes})
            return np.ravel(value.variable.set_dims(array.sizes).transpose(*array.dims).values)
        except (KeyError, ValueError) as error:
            raise ValueError(f"a field does not cover the grid of {self.name}: {error}") from None

    def places(self, values: Foreign, name: str) -> Indices:
        """Of the entries of the state at the coordinates of `values`, in their order."""
        if hasattr(values, "data_vars"):
            return np.concatenate([self.places(each, name) for each in values.data_vars.values()])
        numbers = self.shown(np.arange(self.size, dtype=float))
        if self.is_dataset:
            if values.name not in self.arrays:
                raise ValueError(f"{name} must be named for a variable of {self.name}")
            numbers = numbers[values.name]
        wanted = {
            dim: values[dim].variable.to_base_variable()
            for dim in numbers.dims
            if dim in values.coords
        }
        try:
            return np.ravel(numbers.sel(wanted).transpose(*values.dims).values).astype(np.intp)
        except (KeyError, ValueError):
            raise ValueError(
                f"{name} is not on the grid of {self.name}. To interpolate, give an operator"
            ) from None
