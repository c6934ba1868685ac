"""Starts mbcast nodes on the PostgreSQL and S3 servers of cluster.sh, and talks HTTP to them."""

import atexit
import http.client
import json
import os
import re
import ssl
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

PATIENCE = 60
MBCAST = os.environ["MBCAST"]
T = TypeVar("T")


def until(what: str, condition: Callable[[], T | None]) -> T:
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.05)
    return result


def shell(function: str, *arguments: str) -> str:
    """Calls a function of cluster.sh."""
    command = ["bash", "-c", '. "$ROOT/tests/interop/cluster.sh"; "$@"', "-", function, *arguments]
    return subprocess.check_output(command, text=True).strip()


def mbcast(*arguments: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run([MBCAST, *arguments], capture_output=True, text=True, timeout=PATIENCE, check=False)


@dataclass
class Reply:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def json(self) -> Any:
        assert self.status < 300, f"{self.status}: {self.body!r}"
        return json.loads(self.body)

    def is_retryable_refusal(self) -> bool:
        return self.status == 503 and "Retry-After" in self.headers


def connect(url: str, tls: ssl.SSLContext | None = None) -> http.client.HTTPConnection:
    host = urlsplit(url).netloc
    if tls:
        return http.client.HTTPSConnection(host, timeout=PATIENCE, context=tls)
    return http.client.HTTPConnection(host, timeout=PATIENCE)


def request(
    method: str,
    url: str,
    body: bytes | None = None,
    headers: dict[str, str] | None = None,
    tls: ssl.SSLContext | None = None,
) -> Reply:
    connection, parts = connect(url, tls), urlsplit(url)
    try:
        try:
            connection.request(method, parts._replace(scheme="", netloc="").geturl(), body, headers or {})
        except (BrokenPipeError, ConnectionResetError):
            pass  # A refusal may come before the whole body has gone.
        answer = connection.getresponse()
        return Reply(answer.status, answer.headers, answer.read())
    finally:
        connection.close()


def objects(prefix: str) -> list[str]:
    """The names under a prefix of the deployment's part of the bucket."""
    return re.findall(r"<Key>[^<]*/([^/<]*)</Key>", shell("s3", f"?list-type=2&prefix=files/{prefix}/"))


def plant(name: str, content: bytes) -> None:
    """Writes among the content store's objects, behind its back."""
    Path("planted").write_bytes(content)
    shell("s3", f"/files/content/{name}", "--upload-file", "planted")


class Node:
    """A running `mbcast serve` or `mbcast bmsc`. Its files are in the working folder."""

    def __init__(self, name: str, config: str, *command: str) -> None:
        self.name, self.log = name, Path(f"{name}.log")
        Path(f"{name}.toml").write_text(config)
        arguments = [MBCAST, *command, "--config", f"{name}.toml", "--data", name, "--json"]
        with self.log.open("a") as log:
            self.process = subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=log, text=True)
        atexit.register(self.process.kill)
        self.addresses: dict[str, Any] = {}
        self.await_ready()

    def await_ready(self) -> None:
        assert self.process.stdout
        line = self.process.stdout.readline()
        assert line, f"{self.name} has stopped: {self.log.read_text()}"
        self.addresses = json.loads(line)

    def at(self, service: str, url: str) -> str:
        """`url`, but on this node."""
        return urlsplit(url)._replace(netloc=urlsplit(self.addresses[service]).netloc).geturl()

    def stop(self) -> None:
        self.process.terminate()
        assert self.process.wait(PATIENCE) == 0

    def assert_keeps_secrets(self) -> None:
        for secret in urlsplit(os.environ["DATABASE_URL"]).password, os.environ["AWS_SECRET_ACCESS_KEY"]:
            assert secret and secret not in self.log.read_text(), f"{self.name} logged a secret"
