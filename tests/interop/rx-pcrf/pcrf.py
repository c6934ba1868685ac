"""Plays a PCRF that grants, refuses, reports a lost bearer and aborts."""

import sys
from typing import Any

from diameter.message.commands import all_commands
from scripted_diameter import (
    VENDOR_3GPP,
    Program,
    Script,
    base,
    expect,
    run,
    tgpp,
    values,
)

RX, AA, RE_AUTH, ABORT, TERMINATION = 16777236, 265, 258, 274, 275
COMPONENT = "Media-Component-Description"


def granted(request: Any) -> list[Any]:
    features = values(request.avps, "Supported-Features")
    return [
        base(268, 2001),
        base(25, b"token"),
        *(tgpp(628, group) for group in features),
    ]


def refused(code: int) -> list[Any]:
    return [base(297, [base(266, VENDOR_3GPP), base(298, code)])]


def session_of(request: Any) -> str:
    return str(values(request.avps, "Session-Id")[0])


def main() -> None:
    example, port, device, server, pcap = sys.argv[1:]
    # The library would read an AA-Request by NASREQ's grammar, which differs from that of Rx.
    del all_commands[AA]
    pcrf = Script(RX, "pcrf.lab.example", "mcdata.lab.example", int(port), dial=False)
    client = Program(example, f"127.0.0.1:{port}", device, server, pcap)

    pcrf.answer(pcrf.take(AA), refused(4261))
    client.wait_for("DefaultPriority(Refused")

    first = pcrf.take(AA)
    far_end = server.rpartition(":")[0].strip("[]") + " 2855"
    filters = (
        f"permit out 6 from {far_end} to {device}",
        f"permit in 6 from {device} to {far_end}",
    )
    expect(
        first.avps,
        f"{COMPONENT}/Media-Sub-Component/Flow-Description",
        *(f.encode() for f in filters),
    )
    expect(first.avps, f"{COMPONENT}/Max-Requested-Bandwidth-UL", 64_000)
    expect(first.avps, f"{COMPONENT}/Max-Requested-Bandwidth-DL", 128_000)
    expect(first.avps, f"{COMPONENT}/Priority-Sharing-Indicator", 0)
    expect(first.avps, "Reservation-Priority", 0)
    expect(first.avps, "Rx-Request-Type", 0)
    pcrf.answer(first, granted(first))
    client.wait_for("Granted")

    for priority, verdict, state in (
        (14, refused(5063), "Unchanged"),
        (15, granted(first), "Granted"),
    ):
        client.type(str(priority))
        update = pcrf.take(AA)
        assert session_of(update) == session_of(first)
        expect(update.avps, "Reservation-Priority", priority)
        expect(update.avps, "Rx-Request-Type", 1)
        pcrf.answer(update, verdict)
        client.wait_for(state)

    for action, state in (2, "BearerLost"), (3, "Granted"):
        pcrf.ask(RE_AUTH, [tgpp(513, action)], session_of(first))
        client.wait_for(state)

    pcrf.ask(ABORT, [tgpp(500, 2)], session_of(first))
    ended = pcrf.take(TERMINATION)
    assert session_of(ended) == session_of(first)
    expect(ended.avps, "Class", b"token")
    pcrf.answer(ended, [base(268, 2001)])
    client.wait_for("Aborted(2)")

    second = pcrf.take(AA)
    assert session_of(second) != session_of(first)
    expect(second.avps, "Reservation-Priority", 15)
    pcrf.answer(second, granted(second))
    client.wait_for("Granted")
    client.end_input()
    ended = pcrf.take(TERMINATION)
    assert session_of(ended) == session_of(second)
    pcrf.answer(ended, [base(268, 2001)])
    assert client.process.wait() == 0


run(main)
