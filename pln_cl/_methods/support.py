"""What each kind of fit supports. The refusals and the docs' table both come from here."""

from __future__ import annotations

from typing import NamedTuple


class Kind(NamedTuple):
    """A kind of fit: its heading in the docs, its words in a refusal, and its default cov_type."""

    heading: str
    words: str
    cov_type: str


JOINT = Kind("the default", "a fit of the species together", "model")
ALONE = Kind("`block_size=1`", "species that are fitted alone (block_size=1)", "model")
MIXED = Kind("random terms", "a random intercept or other random terms", "model")
BOUND = Kind('`method="vem"`', "a variational fit", "sandwich")
KINDS = (JOINT, ALONE, MIXED, BOUND)

_ALLOWED_FOR = "Random terms already allow for the groups, so drop either them or this cov_type."
_FOR_BOUND = "It is for method='vem'. Leave it out."
_OF_LIKELIHOOD = {
    MIXED: _ALLOWED_FOR,
    BOUND: "Use 'sandwich', 'variational' or 'jackknife', or method='isem'.",
}
_PERMUTE = "Use species_tests, or permutation_test if there is no field."
_REFIT = "Refit the species of interest with the default blocks, or use permutation_test."

# Each feature, with what to do instead for each kind of fit that lacks it.
REFUSED: dict[str, dict[Kind, str]] = {
    "cov_type='model'": {BOUND: _OF_LIKELIHOOD[BOUND]},
    "cov_type='robust'": _OF_LIKELIHOOD,
    "cov_type='cluster'": _OF_LIKELIHOOD,
    "cov_type='sandwich'": {MIXED: _ALLOWED_FOR},
    "cov_type='variational'": dict.fromkeys((JOINT, ALONE, MIXED), _FOR_BOUND),
    "cov_type='jackknife'": dict.fromkeys((JOINT, ALONE, MIXED), _FOR_BOUND),
    "n_tables": dict.fromkeys((ALONE, MIXED, BOUND), "Leave it out: no tables are simulated."),
    "bootstrap_test": {ALONE: _REFIT, MIXED: _PERMUTE},
    "compare_lr_test": {
        ALONE: _REFIT,
        MIXED: _PERMUTE,
        BOUND: "Such a fit has no likelihood to compare. Fit with method='isem'.",
    },
}


def require(kind: Kind, feature: str) -> None:
    """Refuse a feature that a kind of fit lacks."""
    if advice := REFUSED[feature].get(kind):
        raise ValueError(f"{feature} does not support {kind.words}. {advice}")
