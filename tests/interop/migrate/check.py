"""Fills an embedded server, moves it, and reads everything back from a node with an empty folder."""

import json
import os
import socket
import subprocess
import time
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from nodes import MBCAST, Node, mbcast, objects, plant, request, shell, until

USER = "sip:user1@lab.example"
AUTH = {"Authorization": f"Bearer {USER}"}
JSON = {"Content-Type": "application/json"}
SESSION = "/services/1/sessions/1"
SERVE = ("serve", "--lab", "--free-ports")


def history(node: Node) -> Any:
    return request("GET", f"{node.addresses['admin']}/api/v1/history").json()


def converse(node: Node) -> None:
    server, reader = ("--server", node.addresses["sip"]), "sip:user2@lab.example"
    with subprocess.Popen([MBCAST, "client", "listen", *server, "--user", reader], stdout=subprocess.DEVNULL) as listener:
        try:
            send = ("client", "sds", *server, "--user", USER, "--to", reader, "--report", "delivered", "it's \\ moving")
            until("a message to be delivered", lambda: mbcast(*send).returncode == 0)
        finally:
            listener.terminate()


def refuses(status: int, words: str, *arguments: str) -> None:
    outcome = mbcast(*arguments)
    assert outcome.returncode == status and words in outcome.stderr, outcome


def main() -> None:
    large, pushed = os.urandom(6 << 20), os.urandom(3000)
    old = Node("old", "", *SERVE)
    urls = [request("POST", old.addresses["files"], content, AUTH).json()["url"] for content in (large, b"")]
    converse(old)
    xmb = old.addresses["xmb"]
    request("POST", f"{xmb}/services").json()
    request("POST", f"{xmb}/services/1/sessions").json()
    later = {"session-start": int(time.time()) + 3600, "files-session": {"ingest-mode": "Push"}}
    request("PATCH", xmb + SESSION, json.dumps(later).encode(), JSON).json()
    assert request("PUT", f"{xmb}{SESSION}/files/a.bin", pushed).status == 201
    service, before = request("GET", f"{xmb}/services/1").json(), history(old)
    assert USER in json.dumps(before)

    password = str(urlsplit(os.environ["DATABASE_URL"]).password)
    Path("password").write_text(f"{password}\r\n")
    keys = shell("cluster_keys").replace(f":{password}", "")
    Path("cluster.toml").write_text(f"{keys}\ndatabase-password-file = 'password'")
    migrate = ("migrate", "--config", "cluster.toml", "--data", "old", "--json")
    refuses(1, "stop the server first", *migrate)
    old.stop()
    refuses(2, "not a data folder", "migrate", "--config", "cluster.toml", "--data", "absent")
    refuses(2, "pg_dump", "backup", "copy", "--config", "cluster.toml", "--data", "old")
    plant("foreign", b"x")
    refuses(1, "the store is not empty", *migrate)
    shell("s3", "/files/content/foreign", "--request", "DELETE")

    # The tables fail part of the way through, after the files have gone.
    shell("sql", "CREATE VIEW xmb_records AS SELECT 1")
    refuses(1, "already exists", *migrate)
    assert len(objects("content")) == 2 and shell("sql", "SELECT to_regclass('content_files')") == ""
    shell("sql", "DROP VIEW xmb_records")
    plant(urls[0].split("/")[-1], bytes(len(large)))
    result = json.loads(mbcast(*migrate).stdout)
    assert (result["files"], result["files-uploaded"], result["bytes"]) == (3, 1, len(large) + len(pushed)), result
    assert json.loads(mbcast(*migrate).stdout) == result | {"files-uploaded": 0}

    air = socket.socket(type=socket.SOCK_DGRAM)
    air.bind(("127.0.0.1", 0))
    air.settimeout(60)
    new = Node("new", shell("cluster_keys"), *SERVE, "--downlink", f"tunnel:127.0.0.1:{air.getsockname()[1]}")
    assert history(new) == before
    assert [request("GET", new.at("files", url), None, AUTH).body for url in urls] == [large, b""]
    xmb = new.addresses["xmb"]
    assert request("GET", f"{xmb}/services/1").json() == service
    request("PATCH", xmb + SESSION, json.dumps({"session-start": int(time.time())}).encode(), JSON).json()
    until("the file that was pushed before the move", lambda: pushed[:100] in air.recv(2048))
    new.stop()
    refuses(1, "the database is not empty", *migrate)
    print(f"moved {result['rows']} rows in {len(result['tables'])} tables and 3 files, and served them again")


main()
