"""Receives the FLUTE session of an SA file with flute-alc, until it is stopped.

usage: receive.py SA-FILE tunnel:PORT|multicast:INTERFACE-ADDRESS FOLDER
"""

import email
import re
import socket
import sys

from flute import receiver


def channel(path: str) -> tuple[str, int, int]:
    """The group, port and TSI that the SA file's SDP gives."""
    with open(path, "rb") as file:
        parts = email.message_from_binary_file(file).walk()
    sdp = next(str(part.get_payload()) for part in parts if part.get_content_type() == "application/sdp")
    patterns = (r"c=IN IP4 ([\d.]+)", r"m=application (\d+)", r"a=flute-tsi:(\d+)")
    group, port, tsi = (re.findall(pattern, sdp)[0] for pattern in patterns)
    return group, int(port), int(tsi)


def main(sa_file: str, where: str, folder: str) -> None:
    group, port, tsi = channel(sa_file)
    kind, address = where.split(":")
    ear = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    ear.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    if kind == "tunnel":
        ear.bind(("127.0.0.1", int(address)))
    else:
        ear.bind((group, port))
        membership = socket.inet_aton(group) + socket.inet_aton(address)
        ear.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
    endpoint = receiver.UDPEndpoint(group, port)
    session = receiver.Receiver(endpoint, tsi, receiver.ObjectWriterBuilder(folder), receiver.Config())
    print("listening", flush=True)
    while True:
        packet = ear.recv(2048)
        if kind == "tunnel":
            destination = socket.inet_ntoa(packet[16:20]), int.from_bytes(packet[22:24], "big")
            if destination != (group, port):
                sys.exit(f"a packet went to {destination}, which the SA file does not name")
            packet = packet[28:]
        session.push(packet)


if __name__ == "__main__":
    main(*sys.argv[1:])
