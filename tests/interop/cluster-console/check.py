"""What an operator sees of two nodes."""

from console.rig import browser, card, fill, press, shoot
from nodes import PATIENCE, Node, request, shell, until
from playwright.sync_api import expect


def start(name: str) -> Node:
    config = f"{shell('cluster_keys')}\ncluster.lease = '10s'\ncluster.node = 'node-{name}'\n"
    return Node(name, config, "serve", "--lab", "--free-ports")


def is_ready(node: Node) -> bool:
    status: int = request("GET", f"{node.addresses['admin']}/readyz").status
    return status == 200


def metrics(node: Node) -> list[str]:
    lines: list[str] = request("GET", f"{node.addresses['admin']}/metrics").body.decode().splitlines()
    series = [line.split()[0] for line in lines if not line.startswith("#")]
    assert len(series) == len(set(series)), "a series is given twice"
    return lines


a, b = start("a"), start("b")
until("both to be ready", lambda: is_ready(a) and is_ready(b))
until("both to be counted", lambda: "mbcast_cluster_nodes 2" in metrics(b))

with browser() as page:
    page.goto(f"{a.addresses['admin']}/#/nodes")
    rows = card(page, "Nodes").locator("tbody tr")
    expect(rows).to_contain_text(["node-athis oneServing", "node-bServing"])
    expect(rows.get_by_role("link")).to_have_text([a.addresses["admin"], b.addresses["admin"]])
    shoot(page, "cluster")

    shell("pg_control", "stop", "--mode", "fast")
    expect(page.get_by_role("alert")).to_contain_text("not ready: the database does not answer")
    assert not is_ready(a) and "mbcast_ready 0" in metrics(a)
    assert request("GET", f"{a.addresses['admin']}/healthz").status == 200
    shell("pg_control", "start")
    until("both to be ready again", lambda: is_ready(a) and is_ready(b))

    # An attempt to connect that began during the outage may still fail, and cause a brief refusal.
    stranger = f"{a.addresses['admin']}/api/v1/nodes/node-c/drain"
    answer = until("a write to be made", lambda: (status := request("POST", stranger).status) != 503 and status)
    assert answer == 404, answer
    press(rows.filter(has_text="node-b"), "Drain")
    fill(page, {}, "Drain")
    assert b.process.wait(PATIENCE) == 0
    expect(rows).to_have_count(1)
a.stop()
