"""This module links the best pairs first, as long as both ends have a free port (the paper's Eq. 15)."""

import numpy as np

from spacenet.common.arrays import Floats, Ints
from spacenet.common.compiled import compiled

# This many scores are enough to size a batch roughly. The number affects the speed, never the links.
_SAMPLE = 4096


def best_first(pairs: Ints, score: Floats, satellites: int, ports: int) -> Ints:
    """Return the rows of `pairs` that get a link, in ascending order.

    `pairs` must be sorted, so that ties go to the lower satellite numbers.

    Few pairs can win, so only a batch of the best is sorted. Once those have taken their ports, most of the
    rest have a full end and drop out unsorted. The size of a batch changes the speed, never the answer.
    """
    free_ports = np.full(satellites, ports, np.int64)
    waiting = np.arange(len(pairs))
    batch = satellites * ports
    chosen = [waiting[:0].copy()]
    while len(waiting):
        scores = score if len(waiting) == len(pairs) else score[waiting]
        is_best = (
            scores >= batch_threshold(scores, batch) if len(scores) > batch else np.ones(len(scores), bool)
        )
        best = waiting[is_best][np.argsort(-scores[is_best], kind="stable")]
        chosen.append(best[: _keep_open(pairs, best, free_ports, 1)])
        waiting = waiting[~is_best]
        waiting = waiting[: _keep_open(pairs, waiting, free_ports, 0)]
        batch *= 2
    return np.sort(np.concatenate(chosen))


def batch_threshold(scores: Floats, batch: int) -> float:
    """Return a score that about `batch` of the scores reach."""
    sample = -np.sort(-scores[:: max(1, len(scores) // _SAMPLE)])
    return float(sample[batch * len(sample) // len(scores)])


@compiled
def _keep_open(pairs: Ints, rows: Ints, free_ports: Ints, ports_taken: int) -> int:
    """Move the rows whose ends both have a free port to the front, and return their number.

    Each row that is kept uses up `ports_taken` ports at both of its ends.
    """
    count = 0
    for row in rows:
        a, b = pairs[row, 0], pairs[row, 1]
        if free_ports[a] and free_ports[b]:
            free_ports[a] -= ports_taken
            free_ports[b] -= ports_taken
            rows[count] = row
            count += 1
    return count
