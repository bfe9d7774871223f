"""The site in a real browser, from its files and with no network. `make test-site` runs it."""

import shutil
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

sync_api = pytest.importorskip("playwright.sync_api", reason="`make test-site` installs Playwright")

SITE = Path(__file__).parents[2] / "build" / "site"
BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None)
SCREENS = {"phone": {"width": 360, "height": 740}, "desktop": {"width": 1440, "height": 900}}
pytestmark = pytest.mark.skipif(not BROWSER, reason="there is no chromium on the PATH")

SURVEY = """() => ({
    overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
    blank: [...document.images].filter(image => !image.naturalWidth).map(image => image.src),
    formulas: [...document.querySelectorAll("math")].map(each => each.parentElement)
        .map(holder => holder.scrollWidth <= holder.clientWidth),
    markup: document.querySelectorAll("merror, .problematic").length,
    links: [...document.links].map(link => link.href),
    ids: [...document.querySelectorAll("[id]")].map(each => each.id),
})"""


@pytest.fixture(scope="module", params=SCREENS)
def page(request):
    assert (SITE / "index.html").exists(), "`make docs` builds the site"
    troubles = []
    with sync_api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=BROWSER)
        page = browser.new_page(viewport=SCREENS[request.param], offline=True)
        page.on("request", lambda sent: sent.url.startswith("http") and troubles.append(sent.url))
        page.on("pageerror", troubles.append)
        yield page
        browser.close()
    assert troubles == []


def test_every_page_fits_and_has_its_pictures_formulas_and_links(page):
    surveys = {}
    for path in SITE.rglob("*.html"):
        page.goto(path.as_uri())
        surveys[path] = found = page.evaluate(SURVEY)
        assert (found["overflow"], found["blank"], found["markup"]) == (0, [], 0), path
        assert all(found["formulas"]), path
    assert sum(len(found["formulas"]) for found in surveys.values()) > 20
    for link in {link for found in surveys.values() for link in found["links"]}:
        if (parts := urlsplit(link)).scheme == "file":
            target = Path(unquote(parts.path))
            assert target.exists(), link
            assert not parts.fragment or unquote(parts.fragment) in surveys[target]["ids"], link


def test_a_fraction_is_drawn_as_one(page):
    page.goto((SITE / "tutorials" / "pde.html").as_uri())
    above, below = (part.bounding_box() for part in page.locator("mfrac > *").all()[:2])
    assert above["y"] + above["height"] <= below["y"]


@pytest.mark.parametrize(
    ("word", "title"), [("stalled", "It stalled"), ("fourdvar", "largeopt.fourdvar")]
)
def test_search_leads_to_the_page(page, word, title):
    page.goto((SITE / "index.html").as_uri())
    if (menu := page.locator(".mobile-header .nav-overlay-icon")).is_visible():
        menu.click()
    page.locator("input.sidebar-search").fill(word)
    page.keyboard.press("Enter")
    page.locator("#search-results a", has_text=title).first.click()
    sync_api.expect(page.locator("h1")).to_contain_text(word)
