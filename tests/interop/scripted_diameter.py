"""A python-diameter node that a check plays step by step, and a program for it to talk to."""

import atexit
import os
import queue
import subprocess
import sys
import traceback
from collections.abc import Callable
from typing import Any

from diameter.message import Avp, Message
from diameter.node import Node
from diameter.node.application import Application

REALM = "lab.example"
VENDOR_3GPP = 10415
PATIENCE = 60


def base(code: int, value: Any) -> Any:
    return Avp.new(code, value=value)


def tgpp(code: int, value: Any) -> Any:
    return Avp.new(code, VENDOR_3GPP, value=value)


def values(avps: list[Any], *path: str) -> list[Any]:
    """The values at a path of AVP names, as python-diameter's own dictionary reads them."""
    found = [avp.value for avp in avps if avp.name == path[0]]
    if len(path) == 1:
        return found
    return [value for group in found for value in values(group, *path[1:])]


def expect(avps: list[Any], path: str, *wanted: Any) -> None:
    got = values(avps, *path.split("/"))
    assert got == list(wanted), f"{path}: expected {list(wanted)}, got {got}"


class Script(Application):
    """One application with one peer. It listens on `port`, or with `dial`, connects to it."""

    def __init__(
        self, application: int, host: str, peer: str, port: int, dial: bool
    ) -> None:
        super().__init__(application, is_auth_application=True)
        self.requests: queue.Queue[Any] = queue.Queue()
        self.host, self.peer = host, peer
        node = Node(
            host, REALM, ["127.0.0.1"], None if dial else port, vendor_ids=[VENDOR_3GPP]
        )
        node.wakeup_interval = 1
        other = node.add_peer(
            f"aaa://{peer}:{port}", REALM, ["127.0.0.1"], is_persistent=dial
        )
        node.add_application(self, [other])
        node.start()

    def handle_request(self, message: Any) -> None:
        self.requests.put(message)

    def take(self, command: int) -> Any:
        request = self.requests.get(timeout=PATIENCE)
        assert request.header.command_code == command, (
            f"expected {command}, got {request}"
        )
        return request

    def origin(self) -> list[Any]:
        return [
            base(258, self.application_id),
            base(264, self.host.encode()),
            base(296, REALM.encode()),
        ]

    def answer(self, request: Any, avps: list[Any]) -> None:
        answer = Message()
        answer.header = request.to_answer().header
        answer.avps = [
            base(263, values(request.avps, "Session-Id")[0]),
            *self.origin(),
            *avps,
        ]
        self.send_answer(answer)

    def ask(
        self, command: int, avps: list[Any], session: str | None = None
    ) -> list[Any]:
        """Sends a request that must succeed, and returns the AVPs of its answer."""
        request = Message()
        request.header.command_code = command
        request.header.is_request = request.header.is_proxyable = True
        route = [base(283, REALM.encode()), base(293, self.peer.encode())]
        session = session or self.node.session_generator.next_id()
        request.avps = [base(263, session), *self.origin(), *route, *avps]
        answer: list[Any] = self.send_request(request, PATIENCE).avps
        expect(answer, "Result-Code", 2001)
        expect(answer, "Session-Id", session)
        return answer


class Program:
    """A child process that takes lines and prints lines."""

    def __init__(self, *command: str) -> None:
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        atexit.register(self.process.kill)

    def type(self, line: str) -> None:
        print(line, file=self.process.stdin, flush=True)

    def wait_for(self, text: str) -> None:
        assert self.process.stdout
        assert any(text in line for line in self.process.stdout), (
            f"it never printed {text!r}"
        )

    def end_input(self) -> None:
        assert self.process.stdin
        self.process.stdin.close()


def run(script: Callable[[], None]) -> None:
    """Runs a script and exits, which the node's threads would otherwise prevent."""
    status = 1
    try:
        script()
        status = 0
    finally:
        if status:
            traceback.print_exc()
        atexit._run_exitfuncs()
        sys.stdout.flush()
        os._exit(status)
