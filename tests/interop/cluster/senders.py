"""Finds bearers with two senders, in a capture of MB2-U and of the BM-SC's downlink.

Reads tshark's fields from standard input: time, source address and port, destination port, payload.
"""

import sys
from collections import defaultdict

from turns import turns

Sender = tuple[str, str]


def takes_turns(senders: list[Sender]) -> bool:
    """Whether two senders overlap: each is heard again after the other."""
    for first in set(senders):
        for second in set(senders) - {first}:
            rest = iter(senders)
            if all(wanted in rest for wanted in (first, second, first, second)):
                return True
    return False


def bearer_of(packet: bytes, on_downlink: bool) -> str | None:
    """Names the bearer of an inner IPv4 packet. Each share's subchannels have four ports from 40000."""
    if len(packet) < 28 or packet[0] != 0x45:
        return None
    port = int.from_bytes(packet[22:24], "big")
    if packet[16:18] in (bytes([239, 10]), bytes([239, 11])):
        return f"share {(port - 40000) // 4} on {'the downlink' if on_downlink else 'MB2-U'}"
    return f"file session {'.'.join(map(str, packet[16:20]))}:{port}"


def main() -> int:
    a, b, c = ("a", "1"), ("b", "1"), ("c", "1")
    assert takes_turns([a, b, c, a, b]) and not takes_turns([a, b, a, c, a])
    assert [len(turns(list(enumerate(heard)))) for heard in ("abab", "abaabb", "ababab")] == [2, 4, 4]

    downlink, shares = sys.argv[1], int(sys.argv[2])
    heard: dict[str, list[tuple[float, Sender]]] = defaultdict(list)
    for line in sys.stdin:
        time, address, port, to, payload = line.rstrip("\n").split("\t")
        bearer = bearer_of(bytes.fromhex(payload), to == downlink)
        if bearer is not None:
            heard[bearer].append((float(time), (address, port)))

    packets = sum(map(len, heard.values()))
    runs = {bearer: [turn[0][1] for turn in turns(sent)] for bearer, sent in heard.items()}
    shared = [bearer for bearer, senders in runs.items() if takes_turns(senders)]
    changes = sum(len(senders) - 1 for senders in runs.values())
    print(f"{packets} packets on {len(runs)} bearers, {changes} changes of sender")
    for bearer in shared:
        print(f"{bearer} had two senders: {runs[bearer][:12]}")
    unseen = [share for share in range(shares) if len(runs.get(f"share {share} on MB2-U", [])) < 2]
    if unseen:
        print(f"the shares {unseen} were never seen to change sender")
    return 1 if shared or unseen else 0


if __name__ == "__main__":
    sys.exit(main())
