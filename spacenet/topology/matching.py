"""Best pair first, while both ends have a free port (the paper's Eq. 15)."""

import numpy as np

from spacenet.common.arrays import Floats, Ints
from spacenet.common.compiled import compiled

_SAMPLE = 4096  # Scores enough to size a batch roughly. It changes the speed, and never the links.


def best_first(pairs: Ints, score: Floats, satellites: int, ports: int) -> Ints:
    """The rows of `pairs` that get a link, ascending. `pairs` is sorted, so ties go to lower numbers.

    Few pairs can win, so only a batch of the best is sorted. Once those have taken their ports, most of the
    rest have a full end and drop out unsorted. The size of a batch changes the speed, never the answer.
    """
    free = np.full(satellites, ports, np.int64)
    waiting, batch = np.arange(len(pairs)), satellites * ports
    chosen = [waiting[:0].copy()]
    while len(waiting):
        scores = score if len(waiting) == len(pairs) else score[waiting]
        is_best = (
            scores >= batch_threshold(scores, batch) if len(scores) > batch else np.ones(len(scores), bool)
        )
        best = waiting[is_best][np.argsort(-scores[is_best], kind="stable")]
        chosen.append(best[: _keep_open(pairs, best, free, 1)])
        waiting = waiting[~is_best]
        waiting = waiting[: _keep_open(pairs, waiting, free, 0)]
        batch *= 2
    return np.sort(np.concatenate(chosen))


def batch_threshold(scores: Floats, batch: int) -> float:
    """A score that about `batch` of them reach."""
    sample = -np.sort(-scores[:: max(1, len(scores) // _SAMPLE)])
    return float(sample[batch * len(sample) // len(scores)])


@compiled
def _keep_open(pairs: Ints, rows: Ints, free: Ints, take: int) -> int:
    """Move the rows whose ends both have a free port to the front, and count them. Each uses `take` ports."""
    count = 0
    for row in rows:
        a, b = pairs[row, 0], pairs[row, 1]
        if free[a] and free[b]:
            free[a] -= take
            free[b] -= take
            rows[count] = row
            count += 1
    return count
