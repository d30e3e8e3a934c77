"""The page, in Chromium."""

import json
from urllib.parse import urlencode

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from streaming_mpm import Router
from streaming_mpm.formats.codec import encode
from streaming_mpm.service.http.access import HttpAccess
from tests.support.osrm import NEAR_BY_AIR, ORDER, report
from tests.support.servers import PATIENCE
from tests.support.service import ServiceThread
from tests.support.shared import program
from tests.support.web import TOKEN, call
from tests.support.yard import YARD

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
QUIET += ["--disable-quic", "--disable-gpu", "--no-first-run"]
QUIET += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
MARKUP = '<img src=x onerror="document.title=1">'
PIXELS_OF = """(name) => {
  const map = document.getElementById("map");
  const hex = getComputedStyle(map).getPropertyValue(name).slice(1);
  const wanted = hex.match(/../g).map((part) => parseInt(part, 16));
  const { data } = map.getContext("2d").getImageData(0, 0, map.width, map.height);
  const isWanted = (k) => wanted.every((value, c) => Math.abs(data[k + c] - value) < 4);
  return data.filter((_, k) => k % 4 === 0 && isWanted(k)).length;
}"""


@pytest.fixture(scope="module")
def browser():
    expect.set_options(timeout=PATIENCE * 1000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program("chromium"), args=QUIET)


@pytest.fixture
def page(browser, service):
    """Fails its test on any script error, or any request but a GET from the service."""
    home, faults, requests = f"http://127.0.0.1:{service.http_port}/", [], []
    with browser.new_context(base_url=home, locale="en-GB") as context:
        page = context.new_page()
        page.set_default_timeout(PATIENCE * 1000)
        page.on("pageerror", lambda error: faults.append(error))
        page.on(
            "console", lambda m: m.type == "error" and "net::" not in m.text and faults.append(m)
        )
        page.on("request", lambda request: requests.append(request))
        yield page
    assert faults == []
    assert all(sent.method == "GET" and sent.url.startswith(home) for sent in requests)


def cells(page):
    return page.locator("#rows td")


def wait_for_colour(page, name, present=True):
    while bool(page.evaluate(PIXELS_OF, name)) != present:
        page.wait_for_timeout(50)


def crossing(*places):
    sides = {"workers": ["ann", "bo"], "tasks": ["dock", "gate"], "task_points": [[0, 0], [99, 0]]}
    return sides | {"worker_points": [[x, 20] for x in places]}


def test_a_feed_appears_and_follows_its_stages(page, send):
    page.goto("/")
    expect(page.locator("#notice")).to_contain_text("no feeds yet")
    send("yard", *YARD[:2])
    expect(cells(page)).to_have_text(["ann", "dock", "", "", "bo", "gate", "", ""])
    expect(page.locator("#map")).to_be_hidden()
    send("yard", YARD[2], {"stage": 3, "cots": []})
    expect(cells(page)).to_have_text(["ann", "gate", "dock", "", "bo", "dock", "gate", ""])
    expect(page.locator("#rows .changed")).to_have_count(2)
    expect(page.locator("#tiles")).to_contain_text("Total17bound")
    for chart, reading in [("cost", "4"), ("transition", "4"), ("changes", "2")]:
        expect(page.locator(f"#chart-{chart} .heading span")).to_have_text(reading)
    expect(page.locator("#refusals")).to_contain_text("unknown key 'cots'")
    page.locator("#chart-cost svg").hover(position={"x": 50, "y": 50})
    expect(page.locator("#chart-total .heading span")).to_contain_text("stage 0: 3 /")
    page.fill("#search", "GAT")
    expect(cells(page)).to_have_text(["ann", "gate", "dock", ""])


def test_the_map_highlights_changes_and_names_what_is_under_the_pointer(page, send):
    send("yard", crossing(0, 99))
    page.goto("/")
    wait_for_colour(page, "--worker")
    assert page.evaluate(PIXELS_OF, "--changed") == 0
    send("yard", crossing(99, 0))
    wait_for_colour(page, "--changed")
    send("yard", {"workers": ["cy"], "worker_points": [[5, 5]], "tasks": [], "task_points": []})
    wait_for_colour(page, "--changed", present=False)
    page.locator("#map").hover()
    expect(page.locator("#map-tip span")).to_have_text(["cy", "is unmatched"])


def test_pausing_holds_the_stage_and_an_outage_is_shown(page, send):
    send("yard", YARD[0])
    page.goto("/")
    expect(page.locator("#status")).to_have_text("Live")
    page.click("#pause")
    send("yard", YARD[1])
    page.wait_for_timeout(1200)
    assert page.text_content("#about").startswith("Stage 0")
    page.context.set_offline(True)
    page.click("#pause")
    expect(page.locator("#status")).to_have_text("No answer from the service")
    page.context.set_offline(False)
    expect(page.locator("#about")).to_contain_text("Stage 1")


@pytest.mark.parametrize(("scheme", "colour"), [("light", "243, 245, 249"), ("dark", "12, 17, 27")])
def test_ids_stay_text_and_fit_a_phone(page, send, scheme, colour):
    ids = [MARKUP, "007", 2**64 - 1, "__proto__", "\u202eevil", "W" * 256]
    feed = f"{MARKUP}&?%41{'W' * 150}"
    send("a", YARD[0])
    send(feed, {"nodes": ids, "points": [[k] for k in range(6)]}, {MARKUP: 1})
    page.set_viewport_size({"width": 360, "height": 740})
    page.emulate_media(color_scheme=scheme)
    page.goto("/#feed=a")
    page.get_by_title(feed).click()
    expect(page.locator("#name")).to_have_text(feed)
    shown = [str(name).replace("\u202e", r"\u202e") for name in ids]
    expect(page.locator("#rows td:nth-child(-n+2)")).to_have_text(shown)
    cells(page).first.click()
    expect(page.locator("#map-tip")).to_contain_text(MARKUP)
    expect(page.locator("#refusals")).to_contain_text(MARKUP)
    expect(page.locator("body")).to_have_css("background-color", f"rgb({colour})")
    assert page.locator("main img, nav img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_every_one_of_2000_pairs_can_be_reached_in_a_small_page(page, send):
    points = np.random.default_rng(0).uniform(50, 51, (2000, 2))
    send("big", {"worker_points": points, "task_points": points + 1e-5, "distance": "haversine"})
    page.goto("/")
    expect(page.locator("#filters b")).to_have_text(["2,000", "0", "0"])
    page.eval_on_selector("#scroller", "(scroller) => scroller.scrollTo(0, 1e9)")
    expect(page.locator("#rows tr:last-child td")).to_have_text(["1999", "1999", "", "1 m"])
    assert page.locator("*").count() < 500
    page.fill("#search", "1234")
    expect(cells(page)).to_have_text(["1234", "1234", "", "1 m"])


def test_a_worker_with_two_tasks_has_two_rows(page, send):
    send("yard", {"workers": ["ann"], "costs": [[1, 2, 9]], "capacities": {"ann": 2}})
    page.goto("/")
    expect(page.locator("#rows tr")).to_have_text(["ann0", "ann1", "–2"])


def test_orders_show_their_states_reasons_and_waits(page, service, send):
    def write(leaf, **message):
        service.call(service.service.write, "city", leaf, encode(message, "json"))

    send("a", YARD[0])
    write("config", speed=1, tick=0.05, stale=1e6)
    for worker, x in [("ann", 0), ("bo", 900), ("cy", 5000)]:
        write(f"report/worker/{worker}", x=x, y=0)
    write("report/task/box", x=200, y=300, to={"x": 400, "y": 900})
    write("report/task/bag", x=900, y=500)
    write("report/task/<b>%2F", x=9, y=700, skills=["a"])
    page.goto("/")
    listed = page.locator("#rows td:nth-child(-n+3)")
    expect(listed).to_contain_text(["ann", "box", "offered"])
    write("event", event="start", task="box", worker="ann")
    write("event", event="accept", task="bag", worker="bo")
    rows = ["–", "<b>/", "no skill", "bo", "bag", "accepted", "ann", "box", "started"]
    expect(listed).to_have_text([*rows, "cy", "–", "idle"])
    for colour in ("--changed", "--task", "--violet"):
        wait_for_colour(page, colour)
    expect(page.locator("#tiles")).to_contain_text("Under way2")
    expect(page.locator("#chart-open .heading span")).to_have_text("1")
    expect(page.locator("#chart-mean_wait .heading span")).to_contain_text("s")
    page.get_by_role("button", name="Open").click()
    listed.first.click()
    expect(page.locator("#map-tip")).to_contain_text("No worker has all the skills")
    assert "NaN" not in page.content()
    page.get_by_title("a", exact=True).click()
    expect(page.locator("#rows tr")).to_have_text(["anndock", "bogate"])


def test_odd_feeds_are_drawn_without_a_fault(page, send):
    feeds = {
        "refused": [{}],
        "empty": [{"points": [], "distance": "haversine"}],
        "huge": [{"points": [[1e150, 1e150], [-1e150, 1e150]]}],
        "far": [{"points": [[1e18, 5], [1e18, 5]]}],
        "tiny": [{"points": [[0, 1e-310], [0, 0]]}, {"costs": [[-1e-300]]}],
        "poles": [{"points": [[90, 179], [89, -179]], "distance": "haversine"}],
    }
    for feed, stages in feeds.items():
        send(feed, *stages)
        page.goto(f"/#{urlencode({'feed': feed})}")
        expect(page.locator("#name")).to_have_text(feed)
        page.evaluate("new Promise(requestAnimationFrame)")
        assert "NaN" not in page.content()
    page.goto("/#feed=absent")
    expect(page.locator("#notice")).to_contain_text("no such feed")


def test_the_page_asks_for_the_token(browser, broker):
    with (
        ServiceThread(broker.port, {"penalty": 1}, http=HttpAccess(TOKEN)) as locked,
        browser.new_context() as context,
    ):
        call(locked, "POST", "yard/stages", YARD[0])
        page = context.new_page()
        page.goto(f"http://127.0.0.1:{locked.http_port}/")
        for token, shown in [("wrong", "#token-wrong"), (TOKEN, "#tiles")]:
            page.get_by_label("API token").fill(token)
            page.get_by_role("button", name="Open", exact=True).click()
            expect(page.locator(shown)).to_be_visible()
        page.reload()
        expect(page.locator("#name")).to_have_text("yard")
        expect(page.locator("#sign-in")).to_be_hidden()
        assert TOKEN not in page.url


def test_the_page_says_while_the_router_fails(browser, broker, probe, proxy):
    proxy.instead = lambda request: request.answer(400, json.dumps({"code": MARKUP}).encode())
    with (
        ServiceThread(broker.port, {"tick": 0.1}, router=Router(proxy.url, PATIENCE)) as service,
        browser.new_page(locale="en-GB") as page,
    ):
        probe.send("mpm/city/report/worker/ann", report(NEAR_BY_AIR, fixed=True))
        probe.send("mpm/city/report/task/order", report(ORDER))
        page.goto(f"http://127.0.0.1:{service.http_port}/")
        expect(page.locator("#router")).to_contain_text("The router failed: it answered '<img")
        proxy.instead = None
        expect(page.locator("#router")).to_be_hidden()
        expect(page.locator("#about")).to_contain_text("road times")
        probe.send("mpm/city/report/task/far", report((61, 25)))
        expect(page.locator("#router")).to_contain_text("Off the router's map: 1 position.")
