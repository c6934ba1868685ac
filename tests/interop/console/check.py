"""What people do in the console. Arguments name the checks to run; with none, all do."""

import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import Page, expect
from rig import browser, card, fill, mbcast, press, row, running, shoot, toast, visit

ADMIN_PORT = r"admin (http\S+)\n[\s\S]*ready\n"
MARKUP = '<img src=x onerror="document.title=1"><b>Bold</b> & "co"'
CREW = "sip:crew@demo.example"


def watch_the_demo(page: Page) -> None:
    demo = ["demo", "--console", "--clients", "4", "--loss", "20"]
    with running("demo", r"watch it at (\S+)\n", *demo) as link:
        answer = page.goto(link)
        assert answer and "default-src 'none'" in answer.headers["content-security-policy"]
        expect(page.get_by_role("link", name="Devices logged on 5")).to_be_visible()
        assert "token" not in page.url
        expect(card(page, "Fan-out latency")).to_contain_text(re.compile(r"p99 ≤ \d"))
        expect(card(page, "Latest files")).to_contain_text(re.compile(r"\d% broadcast[1-9]\d*% FEC<?[1-9]\d*% repair"))

        visit(page, "Bearers")
        cells = row(page, CREW).get_by_role("cell")
        expect(cells).to_contain_text(["Up", "1", CREW, "4", "2 Mbit/s", re.compile(r"[1-9].*bit/s · ")])
        shoot(page, "bearers")
        visit(page, "BM-SC")
        expect(card(page, "xMB sessions")).to_contain_text("Active")
        expect(card(page, "MB2 bearers")).to_contain_text("Active")
        shoot(page, "bmsc")
        visit(page, "Nodes and peers")
        expect(row(page, "BM-SC, over MB2-C")).to_contain_text("Up")
        expect(row(page, "this one").get_by_role("link")).to_have_text(link.split("/#")[0])
        shoot(page, "nodes")

        visit(page, "Users")
        press(row(page, "sip:client2@"), "Devices")
        expect(card(page, "Devices")).to_contain_text(CREW)
        shoot(page, "devices")
        page.keyboard.press("Escape")

        send_tests(page)
        record(page)
        visit(page, "Sessions")
        session = row(page, "4 by broadcast")
        key = session.get_attribute("data-key")
        shoot(page, "sessions")
        press(session, "Release")
        fill(page, {}, "Release")
        expect(page.locator(f"tr[data-key='{key}']")).to_have_count(0)

        page.get_by_role("link", name="See groups").click()
        expect(page.locator("tbody tr").first).to_contain_text("MedicsSip:medics@demo.exampleEmergency", ignore_case=True)
        shoot(page, "groups")
        press(page, "End emergency")
        fill(page, {}, "End emergency")
        toast(page, "The emergency has ended")
        expect(row(page, "Medics")).to_contain_text("Normal")
    expect(page.get_by_role("alert")).to_contain_text("The server does not answer")
    shoot(page, "offline")


def send_tests(page: Page) -> None:
    visit(page, "Messages")
    press(page, "Send test message")
    expect(fill(page, {"To": "sip:nobody@demo.example"}, "Send")).to_contain_text("To: nobody is logged on")
    fill(page, {"To": CREW}, "Send")
    toast(page, "Sent to 5 recipients")
    shoot(page, "messages")
    page.keyboard.press("/")
    page.keyboard.type("sip:mcdata@demo.example")
    expect(page.locator("tbody tr")).to_have_count(1)
    expect(row(page, CREW)).to_contain_text("4 read")
    press(page, "Details")
    expect(row(page, "sip:client3@demo.example")).to_contain_text(re.compile("read", re.IGNORECASE))
    shoot(page, "dispositions")
    page.keyboard.press("Escape")

    visit(page, "Files")
    press(page, "Send test file")
    file = Path("<i>map & plan.bin")
    file.write_bytes(os.urandom(300_000))
    page.get_by_label("File", exact=True).set_input_files(file)
    fill(page, {"To": CREW}, "Send")
    expect(row(page, file.name)).to_contain_text(re.compile(r"Sent.*5 of 5[1-9]\d% broadcast"))
    shoot(page, "files")


def record(page: Page) -> None:
    visit(page, "Capture")
    page.get_by_label("Seconds").fill("600")
    press(page, "Start capture")
    expect(page.get_by_role("main")).to_contain_text(re.compile(r"Recording: (\d{2,3}(\.\d)? k|[\d.]+ M)B"))
    shoot(page, "capture")
    with page.expect_download() as download:
        press(page, "Stop and save")
    download.value.save_as("console.pcap")
    packets = subprocess.check_output(["tshark", "-n", "-r", "console.pcap"], text=True, stderr=subprocess.DEVNULL)
    expect(page.get_by_role("main")).to_contain_text(f": {len(packets.splitlines()):,} packets")


def sign_in(page: Page, token: str) -> None:
    page.get_by_label("Access token").fill(token)
    page.keyboard.press("Enter")


def stored(kind: str) -> dict[str, dict[str, object]]:
    return {entry["id"]: entry for entry in json.loads(mbcast(kind, "list", "--json"))}


def manage_the_directory(page: Page) -> None:
    with running("server", ADMIN_PORT, "serve", "--free-ports") as url:
        page.goto(url)
        sign_in(page, mbcast("token", "sip:ann@example.org"))
        expect(page.get_by_role("main")).to_contain_text("Access token: lacks the scope")
        shoot(page, "sign-in")
        sign_in(page, mbcast("token", "desk", "--role", "admin"))
        expect(card(page, "Latest files")).to_contain_text("No files yet")
        shoot(page, "empty")
        manage_users(page)
        manage_groups(page)

        press(page, "Sign out")
        page.reload()
        sign_in(page, mbcast("token", "guest", "--role", "viewer"))
        expect(row(page, MARKUP).get_by_role("button")).to_have_text(["Members"])
        expect(page.get_by_role("button", name="Add group")).to_have_count(0)
        expect(page.get_by_role("link", name="Capture")).to_have_count(0)
        page.goto(f"{url}/#token={mbcast('token', 'guest', '--role', 'viewer', '--lifetime', '3s')}")
        expect(page.get_by_role("alert").first).to_contain_text("has expired")
        expect(page.get_by_label("Access token")).to_be_focused()


def manage_users(page: Page) -> None:
    visit(page, "Users")
    expect(card(page, "Users")).to_contain_text("No users yet")
    press(page, "Add user")
    dialog = page.get_by_role("dialog")
    dialog.get_by_text("More settings").click()
    for label, value, complaint, mended in [
        ("MCData ID", "ann", "is not a URI", "sip:ann@example.org"),
        ("Privilege", "high", "must be a whole number up to 255", "7"),
        ("Most devices", "0", "must be at least 1", ""),
    ]:
        fill(page, {"Name": "Ann", label: value}, "Add")
        field = dialog.get_by_label(label, exact=True)
        expect(field).to_have_accessible_description(re.compile(f"^{label}: .*{complaint}"))
        expect(field).to_be_focused()
        assert stored("user") == {}
        shoot(page, f"fault-{label}")
        field.fill(mended)
    page.keyboard.press("Enter")
    toast(page, "Added sip:ann@example.org")

    press(row(page, "Ann"), "Edit")
    expect(dialog).to_be_visible()
    mbcast("user", "set", "sip:ann@example.org", "--name", "Anne")
    fill(page, {"Organisation": MARKUP}, "Save")
    toast(page, "Saved")
    ann = stored("user")["sip:ann@example.org"]
    assert (ann["name"], ann["organisation"], ann["privilege"]) == ("Anne", MARKUP, 7), ann

    press(page, "Import CSV")
    for last, outcome in [("cy", "line 3"), ("sip:cy@example.org", "Imported: 2 created")]:
        assert len(stored("user")) == 1
        Path("crew.csv").write_text(f"id\nsip:bo@example.org\n{last}\n")
        dialog.get_by_label("File", exact=True).set_input_files("crew.csv")
        press(dialog, "Import")
        expect(page.locator("body")).to_contain_text(outcome)
    press(row(page, "sip:cy@"), "Remove")
    fill(page, {}, "Remove")
    expect(card(page, "Users").locator("tbody tr")).to_have_count(2)
    press(page, "Add alias")
    fill(page, {"Alias": "sip:driver@example.org", "Users who may hold it": "sip:bo@example.org"}, "Add")
    expect(card(page, "Functional aliases")).to_contain_text("sip:driver@example.org")
    shoot(page, "users")


def manage_groups(page: Page) -> None:
    group = "sip:a/b?c#d%e@example.org"
    visit(page, "Groups")
    press(page, "Add group")
    dialog = fill(page, {"Group ID": group, "Name": MARKUP, "Members": "sip:ann@example.org sip:cy@example.org"}, "Add")
    expect(dialog).to_contain_text("Members: sip:cy@example.org is not a user")
    assert stored("group") == {}
    fill(page, {"Members": "sip:ann@example.org"}, "Add")

    # The keyboard's place outlasts the updates.
    members = row(page, MARKUP).get_by_role("button", name="Members")
    members.focus()
    for _ in range(2):
        page.wait_for_event("requestfinished", lambda request: "status/groups" in request.url)
    page.keyboard.press("Enter")
    expect(dialog.get_by_role("heading").first).to_have_text(MARKUP)
    fill(page, {"New members": "sip:bo@example.org"}, "Add members")
    expect(dialog.locator("tbody tr")).to_have_count(2)
    shoot(page, "markup")
    press(row(page, "sip:ann@"), "Remove")
    expect(dialog.locator("tbody tr")).to_have_count(1)
    assert stored("group")[group]["members"] == ["sip:bo@example.org"]
    expect(page.locator("main img, main b, dialog img, dialog b")).to_have_count(0)
    assert page.title() == "Groups · mbcast"
    press(dialog, "Close")

    press(row(page, MARKUP), "Edit")
    dialog.get_by_text("More settings").click()
    dialog.get_by_label("Lossless").check()
    expect(fill(page, {"Receive rules": '[{"cells": ["here"]}]'}, "Save")).to_contain_text("Receive rules: rules[0].cells")
    shoot(page, "edit-group")
    assert stored("group")[group]["lossless"] is False
    fill(page, {"Receive rules": "", "Longest session": "10m"}, "Save")
    toast(page, "Saved")
    assert [stored("group")[group][key] for key in ("lossless", "session-time")] == [True, "10m"]


def watch_a_bmsc(page: Page) -> None:
    with running("bmsc", ADMIN_PORT, "bmsc", "--lab", "--free-ports", "--admin-listen", "127.0.0.1:0") as url:
        page.emulate_media(color_scheme="dark")
        page.goto(url)
        expect(page.get_by_role("navigation").get_by_role("link")).to_have_text(["Overview", "BM-SC", "Nodes and peers", "Capture"])
        expect(card(page, "MB2 bearers")).to_contain_text("No MB2 bearers")
        expect(page.locator("aside")).to_have_css("background-color", "rgb(23, 28, 38)")
        shoot(page, "dark")
        press(page, "Theme: auto")
        expect(page.locator("aside")).to_have_css("background-color", "rgb(255, 255, 255)")


@contextmanager
def timed(what: str) -> Iterator[None]:
    start = time.monotonic()
    yield
    print(f"  {what}: {1000 * (time.monotonic() - start):.0f} ms")


def browse_a_large_server(page: Page) -> None:
    users, bearers = int(os.environ.get("USERS", "20000")), int(os.environ.get("BEARERS", "200"))
    Path("large.toml").write_text(f"mcdata.mbms.more-areas = {[[area] for area in range(2, bearers + 1)]}\n")
    # The lab has 10,000 users of its own.
    rows = (f"sip:unit{n}@example.org,Unit {n}\n" for n in range(users - 10_000))
    Path("large.csv").write_text("id,name\n" + "".join(rows) + "sip:user1@lab.example,Far down\n")
    with running("large", ADMIN_PORT, "serve", "--lab", "--free-ports", "--config", "large.toml") as url:
        mbcast("import", "large.csv", "--admin-url", url)
        page.goto(url)
        expect(page.get_by_role("link", name=f"Bearers up {bearers:,} ")).to_be_visible()
        print(f"  {users:,} users and {bearers:,} bearers")
        for title, total, search, found in [("Bearers", bearers, str(bearers), f"Up{bearers}"), ("Users", users, "far DOWN", "Far down")]:
            table = card(page, title)
            with timed(f"open {title}"):
                page.get_by_role("navigation").get_by_role("link", name=title).click()
                expect(table).to_contain_text(f" of {total:,}")
            with timed("next page"):
                press(table, "Next")
                expect(table.get_by_role("button", name="Previous")).to_be_enabled()
            assert page.locator("*").count() < 1000
            shoot(page, f"large-{title}")
            with timed("search, with the pause for typing"):
                table.get_by_role("searchbox").fill(search)
                expect(table.locator("tbody tr")).to_contain_text([found])
            expect(table.locator("tbody tr")).to_have_count(1)


CHECKS = [manage_the_directory, watch_a_bmsc, browse_a_large_server, watch_the_demo]

for check in [globals()[name] for name in sys.argv[1:]] or CHECKS:
    print(check.__name__, flush=True)
    with browser() as tab:
        check(tab)
