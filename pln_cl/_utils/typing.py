"""Type aliases."""

from typing import Any, TypeVar

from numpy.typing import NDArray

Array = NDArray[Any]
Task = TypeVar("Task")
Result = TypeVar("Result")
