"""Plays a GCS AS against our BM-SC, which has 1 Mbit/s in each area and TMGIs of one hour."""

import socket
import struct
import sys
from typing import Any

from scripted_diameter import PATIENCE, Script, base, expect, run, tgpp, values

MB2, ACTION, NOTIFICATION = 16777335, 8388662, 8388663
RESPONSE = "MBMS-Bearer-Response"


def inner_packet(payload: bytes) -> bytes:
    """IPv4 and UDP, without the optional UDP checksum."""
    addresses = socket.inet_aton("192.0.2.1") + socket.inet_aton("232.1.1.1")
    header = (
        struct.pack("!BBHHHBBH", 0x45, 0, 28 + len(payload), 77, 0, 9, 17, 0)
        + addresses
    )
    checksum = 0xFFFF - sum(struct.unpack("!10H", header)) % 0xFFFF
    udp = struct.pack("!4H", 4000, 4000, 8 + len(payload), 0)
    return header[:10] + struct.pack("!H", checksum) + header[12:] + udp + payload


def start(level: int, may_preempt: bool, *more: Any) -> Any:
    arp = tgpp(1034, [tgpp(1046, level), tgpp(1047, 0 if may_preempt else 1)])
    qos = tgpp(1016, [tgpp(1028, 65), tgpp(515, 600_000), tgpp(1025, 600_000), arp])
    return tgpp(
        3504, [tgpp(902, 0), qos, tgpp(903, bytes.fromhex("0100010002")), *more]
    )


def main() -> None:
    port, downlink_port = map(int, sys.argv[1:])
    downlink = socket.socket(type=socket.SOCK_DGRAM)
    downlink.bind(("127.0.0.1", downlink_port))
    downlink.settimeout(PATIENCE)
    server = Script(MB2, "python.lab.example", "bmsc.lab.example", port, dial=True)
    server.wait_for_ready(PATIENCE)

    def ask(*avps: Any) -> list[Any]:
        features = tgpp(628, [base(266, 10415), tgpp(629, 1), tgpp(630, 0b11110)])
        return list(server.ask(ACTION, [base(277, 1), features, *avps]))

    answer = ask(tgpp(3509, [tgpp(3516, 2)]))
    tmgi, spare = bytes.fromhex("000001130014"), bytes.fromhex("000002130014")
    expect(answer, "TMGI-Allocation-Response/TMGI", tmgi, spare)
    expect(
        answer,
        "TMGI-Allocation-Response/MBMS-Session-Duration",
        bytes.fromhex("070800"),
    )
    expect(answer, "Supported-Features/Feature-List", 0b10)

    answer = ask(start(9, False, tgpp(900, tmgi), tgpp(3517, 1)))
    expect(answer, f"{RESPONSE}/MBMS-Bearer-Result", 1)
    expect(answer, f"{RESPONSE}/MB2U-Security", 0)
    [flow] = values(answer, RESPONSE, "MBMS-Flow-Identifier")
    [(_, address)] = values(answer, RESPONSE, "BMSC-Address")
    [user_port] = values(answer, RESPONSE, "BMSC-Port")
    packet = inner_packet(b"from python")
    socket.socket(type=socket.SOCK_DGRAM).sendto(packet, (address, user_port))
    assert downlink.recv(2000) == packet

    expect(ask(start(1, False)), f"{RESPONSE}/MBMS-Bearer-Result", 1 << 2)
    expect(ask(start(1, True, tgpp(900, spare))), f"{RESPONSE}/MBMS-Bearer-Result", 1)
    notification = server.take(NOTIFICATION)
    expect(notification.avps, "MBMS-Bearer-Event-Notification/TMGI", tmgi)
    expect(
        notification.avps, "MBMS-Bearer-Event-Notification/MBMS-Flow-Identifier", flow
    )
    expect(notification.avps, "MBMS-Bearer-Event-Notification/MBMS-Bearer-Event", 1)
    server.answer(notification, [base(268, 2001), base(277, 1)])

    expect(ask(tgpp(3512, [])), "TMGI-Deallocation-Response/TMGI", tmgi, spare)
    expect(
        ask(tgpp(3509, [tgpp(3516, 0), tgpp(900, tmgi)])),
        "TMGI-Allocation-Response/TMGI-Allocation-Result",
        1 << 3,
    )


run(main)
