from pln_cl._utils.typing import Array

def lines(
    numbers: Array, codes: Array, labels: list[list[bytes] | None], is_rounded: bool
) -> bytes: ...
