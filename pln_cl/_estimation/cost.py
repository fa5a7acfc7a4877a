"""Estimate what a fit costs, and refuse at once one that cannot finish."""

from __future__ import annotations

from pln_cl._utils.memory import shortage

MAX_SPECIES = 1000
MAX_BLOCK_PARAMETERS = 4000
MAX_CORE_HOURS = 12


def estimate_cost(
    n: int, p: int, d: int, k: int, n_blocks: int | None = None
) -> tuple[float, float]:
    """Return rough core-seconds and bytes for a fit with its default standard errors."""
    n_pairs, per_block = p * (p - 1) / 2, max(k * (k - 1) / 2, 1)
    if n_blocks is None:
        n_blocks = 1 if k >= p else int(n_pairs / per_block * (1 + 0.01 * (k - 2) ** 1.3)) + 1
    q = k * d + k + per_block
    shared = p * (d + 1) + min(max(n_blocks * per_block - n_pairs, 0), n_pairs)
    # A very rare species can call for several times as many simulated sites, if blocks are few.
    simulated = max(5 * n, 1000, 25 * q)
    scores = 4 * simulated * (p * d + n_pairs)  # bytes; past 1 GB they are computed twice
    cell_seconds = 1.8e-7 * k * (1 + k / 16) + 2e-10 * q**2
    seconds = n_blocks * (12 * n + simulated * (1 + (scores > 2**30))) * cell_seconds
    seconds += 1e-7 * p**3 + shared**3 / 1e11 + simulated * shared**2 / 1e10
    doubles = 16 * n * p + 5 * n * n_blocks + 8 * n_blocks * q**2 + shared**2 + 100 * n_pairs
    return seconds, 8 * doubles + min(2 * scores, 2**30)


def check_size(n: int, p: int, d: int, k: int, n_blocks: int | None = None) -> None:
    """Raise a ValueError that gives the cost, if a fit is past the limits."""
    seconds, size = estimate_cost(n, p, d, k, n_blocks)
    if p > MAX_SPECIES:
        limit = f"the limit is {MAX_SPECIES:,} species"
    elif k * d + k * (k + 1) // 2 > MAX_BLOCK_PARAMETERS:
        limit = f"the limit is {MAX_BLOCK_PARAMETERS:,} parameters in a block"
    elif seconds > 3600 * MAX_CORE_HOURS:
        limit = f"the limit is {MAX_CORE_HOURS} hours"
    elif not (limit := shortage(size)):
        return
    advice = "a smaller block_size" if k > 5 and p <= MAX_SPECIES else "block_size=1"
    raise ValueError(
        f"This table is too large: {n:,} sites and {p:,} species in blocks of {k} would take about "
        f"{seconds / 3600:,.2g} hours of one core and {size / 1e9:,.1f} GB of memory, and {limit}. "
        f"Use {advice}, or keep fewer species: drop the rarest, or merge them into higher taxa. If "
        "species are in rows, transpose the table."
    )


def check_dense(n_rows: int, n_columns: int, what: str) -> None:
    """Refuse a matrix that, with its working copies, would not fit in memory."""
    size = 3 * 8 * n_rows * n_columns
    if limit := shortage(size):
        raise ValueError(
            f"{what} would be {n_rows:,} by {n_columns:,} and needs about {size / 1e9:,.0f} GB, "
            f"but {limit}. Use bse, the tables and the tests, which do not "
            "form it, or cov_params(column=...) for a part."
        )
