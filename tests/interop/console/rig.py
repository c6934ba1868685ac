"""Starts mbcast processes, and opens their consoles in Chromium."""

import os
import re
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import (
    ConsoleMessage,
    Locator,
    Page,
    Route,
    expect,
    sync_playwright,
)

MBCAST = os.environ["MBCAST"]
ASSETS = Path(os.environ["ROOT"], "src/console/assets")
PATIENCE_MS = 90_000
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


def mbcast(*args: str) -> str:
    return subprocess.run([MBCAST, *args], check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


@contextmanager
def running(name: str, address: str, *args: str) -> Iterator[str]:
    """Runs mbcast, and gives the part of its output that the pattern `address` captures."""
    log = Path(f"{name}.log")
    with log.open("w") as output, subprocess.Popen([MBCAST, *args], stdout=output, stderr=output) as process:
        try:
            deadline = time.monotonic() + PATIENCE_MS / 1000
            while not (found := re.search(address, log.read_text())):
                assert process.poll() is None and time.monotonic() < deadline, f"{name} did not start"
                time.sleep(0.1)
            yield found[1]
        finally:
            process.terminate()
    assert process.returncode == 0, f"{name} ended with {process.returncode}"


def from_disk(route: Route) -> None:
    route.fulfill(path=ASSETS / route.request.url.split("/console/")[1])


@contextmanager
def browser() -> Iterator[Page]:
    """A tab in which a script error, a breach of the content policy or a request elsewhere is a failure."""
    faults: list[str] = []

    def note(message: ConsoleMessage) -> None:
        # Chromium also logs each refusal that a check provokes.
        if message.type == "error" and not message.text.startswith("Failed to load resource"):
            faults.append(message.text)

    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page = chromium.new_page(viewport={"width": 1280, "height": 860}, ignore_https_errors=True)
        page.set_default_timeout(PATIENCE_MS)
        page.on("console", note)
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("request", lambda sent: None if "://127.0.0.1:" in sent.url else faults.append(sent.url))
        if os.environ.get("FROM_DISK"):
            page.route("**/console/**", from_disk)
        try:
            yield page
        finally:
            shoot(page, "last")
            assert not faults, faults


def shoot(page: Page, name: str) -> None:
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=Path(folder, f"{name}.png"), caret="initial")


def visit(page: Page, title: str) -> None:
    page.get_by_role("navigation").get_by_role("link", name=title).click()
    expect(page.get_by_role("heading", level=1)).to_have_text(title)


def press(within: Page | Locator, label: str) -> None:
    within.get_by_role("button", name=label, exact=True).click()


def card(page: Page, title: str) -> Locator:
    return page.get_by_role("region", name=title, exact=True)


def row(page: Page, text: str) -> Locator:
    return page.locator("tbody tr").filter(has_text=text).first


def fill(page: Page, entries: dict[str, str], verb: str) -> Locator:
    """Fills in the open dialog by its labels, and submits it."""
    dialog = page.get_by_role("dialog")
    for label, value in entries.items():
        dialog.get_by_label(label, exact=True).fill(value)
    press(dialog, verb)
    return dialog


def toast(page: Page, text: str) -> None:
    expect(page.locator(".toast")).to_contain_text(text)
    expect(page.get_by_role("dialog")).to_have_count(0)
