"""What every computation on a fit starts with."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from pln_cl._records import Fit
from pln_cl._utils.progress import progress
from pln_cl._utils.threads import serial_blas

_Function = TypeVar("_Function", bound=Callable[..., Any])


def working(description: str) -> Callable[[_Function], _Function]:
    """Make a function of a fit hold BLAS to one thread, and show its progress if it is long."""

    def decorate(function: _Function) -> _Function:
        @functools.wraps(function)
        def inner(fit: Fit, *arguments: Any, **options: Any) -> Any:
            with serial_blas, progress(description, None, fit.options.inner_disp):
                return function(fit, *arguments, **options)

        return cast(_Function, inner)

    return decorate
