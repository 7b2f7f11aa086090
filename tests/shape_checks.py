"""Check the package's jaxtyping shapes on every call that the tests make.

Only the shapes are checked. Other annotations are left to mypy, and to the package's own checks,
whose messages the tests read.
"""

import inspect
import typing

import jaxtyping
from beartype import beartype


def has_shape(annotation):
    if isinstance(annotation, type) and issubclass(annotation, jaxtyping.AbstractArray):
        return True
    return any(map(has_shape, typing.get_args(annotation)))


def checker(function):
    """jaxtyping hands this a stand-in for each function, whose annotations may be changed."""
    shapes = {name: hint for name, hint in function.__annotations__.items() if has_shape(hint)}
    if not shapes:
        return function
    function.__annotations__ = shapes
    return beartype(function)


_jaxtyped = jaxtyping.jaxtyped


def _where_there_are_shapes(typechecker):
    """jaxtyping would wrap every function, which makes reading a table five times slower."""

    def decorate(item):
        is_bare = inspect.isfunction(item) and not any(
            map(has_shape, item.__annotations__.values())
        )
        return item if is_bare else _jaxtyped(item, typechecker=typechecker)

    return decorate


jaxtyping.jaxtyped = _where_there_are_shapes
