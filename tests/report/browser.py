"""A page in a real browser, which can reach no other address."""

import os
import shutil
from contextlib import contextmanager

import pytest

OVERLAPS = """() => [...document.querySelectorAll('svg')].flatMap(svg => {
    const boxes = [...svg.querySelectorAll('text')]
        .map(t => [t.textContent, t.getBoundingClientRect()]);
    const overlap = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 2.5
        && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 2.5;
    return boxes.filter(([, a], k) => Math.max(a.height, a.width) < 7
        || boxes.slice(k + 1).some(([, b]) => overlap(a, b))).map(([text]) => text);
})"""


@contextmanager
def opened(path, width):
    """Yield the page, and a list of what else it did: its requests and its dialogs."""
    from playwright.sync_api import sync_playwright

    if not (browser_path := shutil.which("chromium") or shutil.which("chromium-browser")):
        assert not os.environ.get("CI"), "CI must have Chromium"
        pytest.skip("needs Chromium")
    actions = []

    def on_request(request):
        if not request.url.startswith("data:") and request.url != path.as_uri():
            actions.append(request.url)

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=browser_path, args=["--host-resolver-rules=MAP * ~NOTFOUND"]
        )
        page = browser.new_page(viewport={"width": width, "height": 900})
        page.on("request", on_request)
        page.on("dialog", actions.append)
        page.goto(path.as_uri())
        yield page, actions
