"""How many seeds a point needs for its tumour control probability to reach a stated precision."""

import numpy as np
from numpy.typing import NDArray


def half_width(extinct: int, runs: int) -> float:
    """Half the width of the 95% Clopper-Pearson interval, which the analysis reports."""
    from scipy.special import betaincinv

    low = betaincinv(extinct, runs - extinct + 1, 0.025) if extinct else 0.0
    high = betaincinv(extinct + 1, runs - extinct, 0.975) if extinct < runs else 1.0
    return float(high - low) / 2


def seeds_wanted(
    settled: NDArray[np.bool_],
    done: NDArray[np.bool_],
    extinct: NDArray[np.bool_],
    first: int,
    precision: float,
) -> int:
    """How many of a point's seeds to run, given what is known of each. The arrays end at the cap.

    Seeds come in fixed stages, and a stage is judged only when all its runs have settled. So the
    final count does not depend on the order in which runs finish.
    """
    stage = first
    while stage < settled.size and settled[:stage].all():
        runs = int(done[:stage].sum())
        if not runs or half_width(int((extinct & done)[:stage].sum()), runs) <= precision:
            break
        stage = min(settled.size, stage + max(10, stage // 4))
    return stage
