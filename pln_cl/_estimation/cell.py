"""The likelihoods that a cell can have. ``_kernel/parts.pxi`` integrates them."""

from __future__ import annotations

from enum import IntEnum


class Cell(IntEnum):
    """What a Problem's ``counts`` hold, and their distribution given the latent value."""

    COUNT = 0  # Poisson
    PRESENCE = 1  # from 0 to 1; logistic, and a site has no variance of its own
    ABUNDANCE = 2  # a count less one; Poisson, given that the count is not zero
