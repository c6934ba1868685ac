"""Who sent on a bearer, in turns."""

import itertools
from typing import TypeVar

Sender = TypeVar("Sender")
# The longest that one batch of the engine takes to arrive.
BATCH_SECONDS = 0.02


def turns(packets: list[tuple[float, Sender]]) -> list[list[tuple[float, Sender]]]:
    """Groups (time, sender) by unbroken runs of one sender.

    One late batch of an earlier sender is left out: docs/cluster.md allows it to a node that was
    frozen between its look at the clock and its system call.
    """

    def runs(packets: list[tuple[float, Sender]]) -> list[list[tuple[float, Sender]]]:
        return [list(run) for _, run in itertools.groupby(packets, lambda packet: packet[1])]

    found = runs(packets)
    for index, run in enumerate(found):
        returns = any(earlier[0][1] == run[0][1] for earlier in found[:index])
        if returns and run[-1][0] - run[0][0] < BATCH_SECONDS:
            return runs(list(itertools.chain(*found[:index], *found[index + 1 :])))
    return found
