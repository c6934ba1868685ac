"""What one node acknowledges, every node serves."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

from nodes import Node, Reply, connect, objects, plant, request, shell, until

USER = "sip:user1@lab.example"
AUTH = {"Authorization": f"Bearer {USER}"}
# Three parts in S3.
LARGE = os.urandom(11 << 20)


def start(name: str) -> Node:
    config = f"{shell('cluster_keys')}\ncluster.lease = '10s'\ncontent-store.user-quota-bytes = {20 << 20}\n"
    return Node(name, config, "serve", "--lab", "--free-ports")


def upload(node: Node, content: bytes) -> Reply:
    return request("POST", node.addresses["files"], content, AUTH)


def get(node: Node, url: str, **headers: str) -> Reply:
    return request("GET", node.at("files", url), None, AUTH | headers)


def strays() -> tuple[str, str]:
    """Leaves two blobs as a crashed node would: one long ago, and one just now."""
    old, recent = "a" * 32, "b" * 32
    for name, due in (old, 1), (recent, 1 << 62):
        plant(name, b"x")
        shell("sql", f"INSERT INTO content_orphans VALUES ('{name}', {due})")
    return old, recent


def files(a: Node) -> Node:
    unfinished = connect(a.addresses["files"])
    unfinished.request("POST", "/files", LARGE[: 6 << 20], AUTH | {"Content-Length": str(len(LARGE))})
    b = start("b")
    unfinished.send(LARGE[6 << 20 :])
    url = unfinished.getresponse().headers["Location"]
    assert get(b, url, Range="bytes=5242870-5242889").body == LARGE[5242870:5242890]
    assert get(b, url).body == LARGE
    assert get(a, upload(b, b"").json()["url"]).body == b""
    stranger = {"Authorization": "Bearer sip:user2@lab.example"}
    assert request("GET", b.at("files", url), None, stranger).status == 403
    print("a node that starts leaves another's upload alone, and serves it")

    assert upload(b, LARGE).status == 507, "the quota counts every node's files"
    assert request("DELETE", url, None, AUTH).status == 204
    assert get(b, url).status == 404
    assert urlsplit(url).path.split("/")[-1] not in objects("content")
    assert upload(b, LARGE).status == 201
    print("quotas and removals hold on every node")
    return b


def messages(nodes: list[Node]) -> None:
    account = f"http://any/nms/v1/mcdata/{USER}"
    form = {"Content-Type": "multipart/form-data; boundary=b"}
    body = b'--b\r\nContent-Disposition: form-data; name="root-fields"\r\n\r\n{"object": {}}\r\n--b--\r\n'

    def add(number: int) -> str:
        reply = request("POST", nodes[number % 2].at("files", f"{account}/objects"), body, AUTH | form)
        assert reply.status == 201, reply
        return str(urlsplit(reply.headers["Location"]).path)

    seen: list[str] = []
    since = ""
    with ThreadPoolExecutor(8) as pool:
        added = [pool.submit(add, number) for number in range(80)]
        more = True
        while more:
            writing = not all(future.done() for future in added)
            page = get(nodes[len(seen) % 2], f"{account}/changes{since}").json()
            seen += [urlsplit(entry["resourceURL"]).path for entry in page["object"]]
            since, more = f"?since={page['cursor']}", writing or page["more"]
    assert len(set(seen)) == 80 and sorted(seen) == sorted(future.result() for future in added)
    print("a cursor misses nothing that two nodes store at once")


def outages(a: Node, b: Node) -> None:
    first, second = (upload(a, content).json()["url"] for content in (b"first", b"second"))
    a.process.kill()
    assert get(b, first).body == b"first"
    shell("stop_postgres")
    assert upload(b, b"x").is_retryable_refusal() and get(b, first).is_retryable_refusal()
    shell("pg_control", "start")
    until("the node to reconnect", lambda: upload(b, b"x").status == 201)
    os.kill(int(os.environ["S3_PID"]), signal.SIGKILL)
    assert upload(b, b"x").is_retryable_refusal() and get(b, second).is_retryable_refusal()
    print("a file outlives its node; without PostgreSQL or S3 the answer is 503")


def main() -> None:
    a = start("a")
    old, recent = strays()
    b = files(a)
    messages([a, b])
    until("the old stray to go", lambda: old not in objects("content"))
    assert recent in objects("content")
    outages(a, b)
    for node in a, b:
        node.assert_keeps_secrets()


main()
