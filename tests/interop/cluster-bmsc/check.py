"""Kills, freezes and stops the node that is the BM-SC, while a file and two bearers are on air."""

import json
import os
import shutil
import signal
import socket
import ssl
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any

from nodes import Node, Reply, mbcast, objects, request, shell, until
from scripted_diameter import PATIENCE, Script, base, expect, run, tgpp, values
from turns import turns

MB2, ACTION, NOTIFICATION = 16777335, 8388662, 8388663
START, UPDATE = 0, 2
RESPONSE = "MBMS-Bearer-Response"
# IPv4 and UDP, from 192.0.2.1 to 232.1.1.1, with no payload.
PACKET = bytes.fromhex("4500001c004d000009110681c0000201e80101010fa00fa000080000")


class Air(threading.Thread):
    """The downlink. It notes who sends the file session, and passes that on to a receiver."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.ear, self.mouth = (socket.socket(type=socket.SOCK_DGRAM) for _ in range(2))
        self.ear.bind(("127.0.0.1", 0))
        with socket.socket(type=socket.SOCK_DGRAM) as free:
            free.bind(("127.0.0.1", 0))
            self.receiver_port: int = free.getsockname()[1]
        self.senders: list[tuple[float, int]] = []
        self.forwarded = 0
        self.start()

    def run(self) -> None:
        while True:
            packet, (_, port) = self.ear.recvfrom(2048)
            if packet == PACKET:
                self.forwarded += 1
            else:
                self.senders.append((time.monotonic(), port))
                self.mouth.sendto(packet, ("127.0.0.1", self.receiver_port))

    def turns(self) -> list[list[tuple[float, int]]]:
        return list(turns(self.senders[:]))

    def await_turn(self, number: int, after: str) -> None:
        """Waits for the next sender, and checks that no earlier one has come back."""
        until("a sender", lambda: len(self.turns()) > number and len(self.turns()[-1]) > 20)
        seen = self.turns()
        assert len(seen) == number + 1, f"two senders took turns: {[turn[0] for turn in seen]}"
        if number:
            print(f"{after}: the file was off the air for {seen[-1][0][0] - seen[-2][-1][0]:.1f} s")

    def expect_forwarding(self, response: list[Any]) -> None:
        [(_, address)], [port] = (values(response, RESPONSE, name) for name in ("BMSC-Address", "BMSC-Port"))
        before = self.forwarded
        self.mouth.sendto(PACKET, (address, port))
        until("MB2-U to be forwarded", lambda: self.forwarded > before)


def start(number: int, air: Air) -> Node:
    name = f"node{number}"
    if number > 1:
        shutil.copytree("node1/tls", f"{name}/tls")
        shutil.copy("node1/token.key", name)
    config = f"""{shell("cluster_keys")}
        cluster = {{ node = "{name}", host = "127.0.0.{number}" }}
        [bmsc]
        downlink = ["tunnel:127.0.0.1:{air.ear.getsockname()[1]}"]
        mb2.tls = false
        mb2.peers = [{{ host = "python.lab.example", addresses = ["127.0.0.1/32"] }}]
    """
    return Node(name, config, "bmsc", "--free-ports")


class Provider:
    """A content provider that its certificate alone names."""

    def __init__(self, name: str) -> None:
        assert mbcast("certificate", name, "--data", "node1").returncode == 0
        self.tls = ssl.create_default_context(cafile="node1/tls/ca.pem")
        self.tls.load_cert_chain(f"{name}.pem", f"{name}.key")

    def ask(self, node: Node, method: str, path: str, body: bytes | None = None) -> Reply:
        headers = {"Content-Type": "application/json"} if method == "PATCH" else {}
        return request(method, node.addresses["xmb"] + path, body, headers, self.tls)


class GcsAs(Script):
    def __init__(self, node: Node) -> None:
        port = int(node.addresses["mb2"].split(":")[1])
        super().__init__(MB2, "python.lab.example", "bmsc.lab.example", port, dial=True)
        [self.bmsc] = self.node.peers.values()
        self.bmsc.reconnect_wait = 0
        self.wait_for_ready(PATIENCE)

    def bearer(self, action: int, *avps: Any) -> list[Any]:
        arp = tgpp(1034, [tgpp(1046, 9)])
        qos = tgpp(1016, [tgpp(1028, 65), tgpp(515, 100_000), tgpp(1025, 100_000), arp])
        wanted = [tgpp(902, action), tgpp(903, bytes.fromhex("000001")), *avps]
        answer = self.ask(ACTION, [base(277, 1), tgpp(3504, wanted + [qos] * (action == START))])
        expect(answer, f"{RESPONSE}/MBMS-Bearer-Result", 1)
        return list(answer)


def names(response: list[Any]) -> tuple[Any, Any]:
    [tmgi], [flow] = (values(response, RESPONSE, name) for name in ("TMGI", "MBMS-Flow-Identifier"))
    return tmgi, flow


def owner() -> str:
    return str(shell("sql", "SELECT n.name FROM cluster_leases l JOIN cluster_nodes n ON n.id = l.node"))


def main() -> None:
    air = Air()
    first = start(1, air)
    second, third = start(2, air), start(3, air)
    assert owner() == first.name
    news, other = Provider("news.example"), Provider("other.example")
    session, content = "/services/1/sessions/1", os.urandom(1_500_000)
    assert news.ask(second, "POST", "/services").status == 201
    assert news.ask(third, "POST", "/services/1/sessions").status == 201
    assert other.ask(third, "GET", session).status == 404, "the owner knows who is calling"
    wanted = {"session-start": int(time.time()), "max-ingest-bitrate": 1000, "files-session": {"ingest-mode": "Push"}}
    news.ask(first, "PATCH", session, json.dumps(wanted).encode()).json()
    announcement = news.ask(second, "GET", f"{session}/sa-file").body
    Path("sa").write_bytes(announcement)
    Path("out").mkdir()
    script = f"{os.environ['ROOT']}/tests/interop/xmb-downlink/receive.py"
    receiver = subprocess.Popen([sys.executable, script, "sa", f"tunnel:{air.receiver_port}", "out"], stdout=subprocess.PIPE)
    try:
        assert receiver.stdout and receiver.stdout.readline()
        server = GcsAs(third)
        kept, restarted = server.bearer(START), server.bearer(START)
        air.expect_forwarding(kept)
        assert news.ask(second, "PUT", f"{session}/files/file.bin", content).status == 201
        air.await_turn(0, "")

        [connection], killed = server.node.connections, time.monotonic()
        first.process.kill()
        until("MB2-C to reconnect", lambda: set(server.node.connections) - {connection} and server.is_ready.is_set())
        tmgi, flow = names(kept)
        updated = server.bearer(UPDATE, tgpp(900, tmgi), tgpp(920, flow))
        assert values(updated, "Restart-Counter") == values(kept, "Restart-Counter") != []
        assert values(updated, RESPONSE, "BMSC-Address") != values(kept, RESPONSE, "BMSC-Address")
        air.expect_forwarding(updated)
        print(f"killed: a bearer that was updated forwarded again after {time.monotonic() - killed:.1f} s")
        notification = server.take(NOTIFICATION)
        expect(notification.avps, "MBMS-Bearer-Event-Notification/TMGI", names(restarted)[0])
        expect(notification.avps, "MBMS-Bearer-Event-Notification/MBMS-Bearer-Event", 1)
        server.answer(notification, [base(268, 2001), base(277, 1)])
        air.expect_forwarding(server.bearer(START, tgpp(900, names(restarted)[0])))
        print(f"killed: one that was ended and started on its TMGI, after {time.monotonic() - killed:.1f} s")
        server.bmsc.persistent = False
        air.await_turn(1, "killed")

        frozen, heir = (second, third) if owner() == second.name else (third, second)
        frozen.process.send_signal(signal.SIGSTOP)
        air.await_turn(2, "frozen")
        frozen.process.send_signal(signal.SIGCONT)
        frozen.await_ready()
        assert owner() == heir.name
        heir.stop()
        air.await_turn(3, "stopped")

        copy = Path("out/file.bin")
        until("the file", lambda: copy.exists() and copy.read_bytes() == content)
    finally:
        receiver.kill()
    assert len(air.turns()) == 4 and len(objects("bmsc")) == 1
    assert tmgis(news.ask(frozen, "GET", f"{session}/sa-file").body) == tmgis(announcement) != []
    shell("stop_postgres")
    assert news.ask(frozen, "POST", "/services").is_retryable_refusal()
    shell("pg_control", "start")
    until("the node to reconnect", lambda: news.ask(frozen, "DELETE", session).status < 300)
    until("the file to leave the store", lambda: not objects("bmsc"))
    for node in first, second, third:
        node.assert_keeps_secrets()
        assert "differs" not in node.log.read_text()


def tmgis(announcement: bytes) -> list[bytes]:
    return [line for line in announcement.splitlines() if line.startswith(b"a=mbms-mode")]


run(main)
