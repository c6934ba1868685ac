"""Plays a terse BM-SC, which leaves out every optional AVP it can, for our GCS AS."""

import sys
from typing import Any

from scripted_diameter import Program, Script, base, expect, run, tgpp, values

MB2, ACTION, NOTIFICATION = 16777335, 8388662, 8388663
START, STOP, UPDATE = 0, 1, 2
AN_HOUR, TEN_SECONDS = bytes.fromhex("070800"), bytes.fromhex("000500")
FLOW = b"\x12\x34"
BEARER = "MBMS-Bearer-Request"


class Bmsc(Script):
    restart_counter = 7

    def reply(self, request: Any, *avps: Any) -> None:
        heartbeat = tgpp(628, [base(266, 10415), tgpp(629, 1), tgpp(630, 1)])
        self.answer(
            request,
            [
                base(268, 2001),
                base(277, 1),
                heartbeat,
                tgpp(932, self.restart_counter),
                *avps,
            ],
        )

    def operation(self, name: str) -> Any:
        """The next request that is not a heartbeat, which must have the AVP `name`."""
        while True:
            request = self.take(ACTION)
            if any(3500 <= avp.code <= 3517 for avp in request.avps):
                assert values(request.avps, name), f"expected {name}"
                return request
            self.reply(request)

    def allocate(self, tmgi: bytes, lifetime: bytes, *refreshed: bytes) -> None:
        request = self.operation("TMGI-Allocation-Request")
        expect(
            request.avps, "TMGI-Allocation-Request/TMGI-Number", 0 if refreshed else 1
        )
        expect(request.avps, "TMGI-Allocation-Request/TMGI", *refreshed)
        self.reply(request, tgpp(3510, [tgpp(900, tmgi), tgpp(904, lifetime)]))

    def bearer(self, action: int, tmgi: bytes, area: str | None, port: int = 0) -> None:
        request = self.operation(BEARER)
        expect(request.avps, f"{BEARER}/MBMS-StartStop-Indication", action)
        expect(request.avps, f"{BEARER}/TMGI", tmgi)
        if action != START:
            expect(request.avps, f"{BEARER}/MBMS-Flow-Identifier", FLOW)
        if area:
            expect(request.avps, f"{BEARER}/MBMS-Service-Area", bytes.fromhex(area))
            expect(request.avps, f"{BEARER}/QoS-Information/QoS-Class-Identifier", 70)
            expect(
                request.avps,
                f"{BEARER}/QoS-Information/Guaranteed-Bitrate-DL",
                2_000_000,
            )
            expect(
                request.avps,
                f"{BEARER}/QoS-Information/Allocation-Retention-Priority/Priority-Level",
                8,
            )
        where = [tgpp(3500, "::1"), tgpp(3501, port)] if port else []
        self.reply(request, tgpp(3505, [tgpp(900, tmgi), tgpp(920, FLOW), *where]))


def main() -> None:
    example, port = sys.argv[1:]
    first, second, third = (bytes.fromhex(f"abcd0{n}130014") for n in (1, 2, 3))
    bmsc = Bmsc(MB2, "bmsc.lab.example", "mcdata.lab.example", int(port), dial=False)
    server = Program(example, f"127.0.0.1:{port}")

    bmsc.allocate(first, AN_HOUR)
    bmsc.bearer(START, first, "000001", 1001)
    server.wait_for("up abcd01130014 [::1]:1001")
    server.type("258")
    bmsc.bearer(UPDATE, first, "000102")

    terminated = tgpp(3503, [tgpp(900, first), tgpp(920, FLOW), tgpp(3502, 1)])
    bmsc.ask(NOTIFICATION, [base(277, 1), terminated])
    bmsc.bearer(START, first, "000102", 1002)
    server.wait_for("up abcd01130014 [::1]:1002")

    bmsc.restart_counter += 1
    bmsc.allocate(second, AN_HOUR)
    bmsc.bearer(START, second, "000102", 1003)
    server.wait_for("up abcd02130014 [::1]:1003")

    bmsc.ask(NOTIFICATION, [base(277, 1), tgpp(3515, [tgpp(900, second)])])
    bmsc.allocate(third, TEN_SECONDS)
    bmsc.bearer(START, third, "000102", 1004)
    bmsc.allocate(third, AN_HOUR, third)

    server.end_input()
    bmsc.bearer(STOP, third, None)
    request = bmsc.operation("TMGI-Deallocation-Request")
    expect(request.avps, "TMGI-Deallocation-Request/TMGI", third)
    bmsc.reply(request, tgpp(3513, [tgpp(900, third)]))
    assert server.process.wait() == 0


run(main)
