"""The system's Chromium, for tests of pages. Import `browser` into a test module to use the fixture."""

import shutil

import pytest

WIDE = {"width": 1280, "height": 900}
NARROW = {"width": 360, "height": 740}


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        pytest.skip("there is no Chromium on the PATH")
    api = pytest.importorskip("playwright.sync_api")
    with api.sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=path)
        yield chromium
        chromium.close()


def visit(browser, url, viewport=WIDE):
    """The loaded page, with lists that keep growing: the addresses it asks for, and its errors."""
    page = browser.new_page(viewport=viewport)
    requests, errors = [], []
    page.on("request", lambda request: request.url.startswith("data:") or requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(str(error)))
    # What a content security policy blocks shows only here.
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.goto(url)
    return page, requests, errors


def overflow(page):
    """Pixels by which the page is wider than its window."""
    return page.evaluate("document.documentElement.scrollWidth - document.documentElement.clientWidth")
