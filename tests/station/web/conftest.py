"""Chromium, for the tests of the pages."""

import os

import pytest

from tests.programs import need
from tests.station.web.stations import PASSWORD

PATIENCE = 60_000


# Not for the whole session: while Playwright runs, no other test can start an event loop.
@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import expect, sync_playwright

    chromium = need("chromium")
    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        # An emulated GPU costs far more than none, and the sandbox cannot start as root.
        options = ["--disable-gpu", *(["--no-sandbox"] if os.geteuid() == 0 else [])]
        yield playwright.chromium.launch(executable_path=chromium, args=options)


@pytest.fixture
def visit(browser):
    """`visit(url, user=None)` opens a page, and logs in if a user is given.

    The test fails if a page throws, breaks its security policy or asks another site for anything.
    """
    contexts, faults = [], []

    def open_page(url, user=None, size=(1500, 850)):
        context = browser.new_context(viewport={"width": size[0], "height": size[1]})
        contexts.append(context)
        context.set_default_timeout(PATIENCE)
        page, origin = context.new_page(), "/".join(url.split("/")[:3])
        page.on("pageerror", lambda error: faults.append(error.stack or error.message))
        page.on("console", lambda line: "Security Policy" in line.text and faults.append(line.text))
        page.on("request", lambda it: it.url.startswith((origin, "data:")) or faults.append(it.url))
        page.goto(url)
        if user:
            page.get_by_label("Name").fill(user)
            page.get_by_label("Password").fill(PASSWORD)
            page.get_by_role("button", name="Log in").click()
            page.get_by_role("navigation").wait_for()
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert not faults
