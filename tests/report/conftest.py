"""Provides small run folders, which are planned once, and a headless browser."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

from tests.report.browser import PROGRAM, launch
from tests.report.runs import SCENARIO, add_load, add_measurements, make_plan


@pytest.fixture(scope="session")
def planned(tmp_path_factory):
    return make_plan(tmp_path_factory.mktemp("planned") / "run", SCENARIO)


@pytest.fixture
def plan_copy(planned, tmp_path):
    return shutil.copytree(planned, tmp_path / "run", ignore=shutil.ignore_patterns("report.html"))


@pytest.fixture
def measured(plan_copy):
    return add_measurements(plan_copy)


@pytest.fixture
def loaded(plan_copy):
    return add_load(plan_copy)


@pytest.fixture(scope="module")
def browser():
    if PROGRAM is None:
        pytest.skip("needs Chromium on the PATH")
    with sync_playwright() as playwright:
        yield launch(playwright)


@pytest.fixture
def visit(browser):
    """Yield a function that opens a URL in the browser.

    The test fails if the page logs anything, or requests anything from another address.
    """
    pages, problems = [], []

    def open_page(url, **options):
        page = browser.new_page(**{"viewport": {"width": 1280, "height": 800}, **options})
        page.set_default_timeout(20_000)
        page.on("console", lambda message: problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(error.stack))
        page.on("request", lambda request: request.url.startswith(url) or problems.append(request.url))
        pages.append(page)
        page.goto(url)
        return page

    yield open_page
    for page in pages:
        page.close()
    assert problems == []
