"""Records one FLUTE session on a loopback port: a pcap file, and each FDT Instance as XML.

usage: capture.py PORT FOLDER
"""

import socket
import struct
import sys
from pathlib import Path

LINKTYPE_RAW = 101
CLOSE_SESSION = 0x02


def frame(port: int, payload: bytes) -> bytes:
    """A pcap record with the IPv4 and UDP headers that the socket took off."""
    loopback = socket.inet_aton("127.0.0.1")
    ip = struct.pack(">BBHIBBH", 0x45, 0, 28 + len(payload), 0, 64, 17, 0)
    udp = struct.pack(">HHHH", port, port, 8 + len(payload), 0)
    packet = ip + loopback + loopback + udp + payload
    return struct.pack("<IIII", 0, 0, len(packet), len(packet)) + packet


def main() -> None:
    port, folder = int(sys.argv[1]), Path(sys.argv[2])
    listener = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    listener.bind(("127.0.0.1", port))
    listener.settimeout(60)
    print("listening", flush=True)
    packets = [listener.recv(65535)]
    while not packets[-1][1] & CLOSE_SESSION:
        packets.append(listener.recv(65535))

    header = struct.pack("<IHHIIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, LINKTYPE_RAW)
    records = b"".join(frame(port, packet) for packet in packets)
    (folder / "session.pcap").write_bytes(header + records)
    for packet in packets:
        if packet[10:12] == b"\0\0":
            document = packet[packet[2] * 4 + 4 :]
            (folder / f"fdt-{packet[13:16].hex()}.xml").write_bytes(document)


if __name__ == "__main__":
    main()
