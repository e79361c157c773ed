"""`Estimate`: one number with its uncertainty, inside a kernel."""

from typing import Any, NamedTuple


class Estimate(NamedTuple):
    """An estimate, its estimated variance and its interval. They mean nothing unless `status` is 0.

    Every field is a number, or an array of one shape.
    """

    estimate: Any
    variance: Any
    lower: Any
    upper: Any
    status: Any = 0
