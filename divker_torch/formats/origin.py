"""Lets a part remember the call that made it, so that a checkpoint can describe it in plain values."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, Self, TypeVar

ORIGIN = "_origin"  # the attribute: (maker, args, kwargs), or the config from which the part was built

Arguments = ParamSpec("Arguments")
Part = TypeVar("Part")


class Remembered:
    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        return with_origin(super().__new__(cls), (cls, args, kwargs))


def remembered(maker: Callable[Arguments, Part]) -> Callable[Arguments, Part]:
    """The same for a function that makes a part."""

    @wraps(maker)
    def make(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Part:
        return with_origin(maker(*args, **kwargs), (make, args, kwargs))

    return make


def with_origin(part: Part, origin: Any) -> Part:
    getattr(part, "__dict__", {})[ORIGIN] = origin  # not setattr: a module refuses that before its __init__
    return part
