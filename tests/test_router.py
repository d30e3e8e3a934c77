"""The client of OSRM's table service, against the real server."""

import base64
import json

import numpy as np
import pytest

from streaming_mpm import Router, SettingsError
from streaming_mpm.router import Block, Session, places_of, points_of
from tests.support.osrm import NEAR_BY_AIR, NEAR_BY_ROAD, ORDER, Osrm, Proxy, hang
from tests.support.servers import PATIENCE, free_port

SMALL = Block(places_of(np.array([NEAR_BY_AIR, NEAR_BY_ROAD])), places_of(np.array([ORDER])))
FAR_AWAY = [(61.5, 23.76), (-33.9, -70.6), (1e-5, 3.0)]


def asked(session, origins, destinations):
    """The whole table from one call, with NaN where the router was not asked."""
    rows, cols = places_of(origins), places_of(destinations)
    table = np.full((len(rows), len(cols)), np.nan)
    for block, seconds in session.tables([Block(rows, cols)]):
        table[np.ix_(np.isin(rows, block.origins), np.isin(cols, block.destinations))] = seconds
    assert session.failure is None
    return table


def test_a_place_is_its_point_to_a_millionth_of_a_degree():
    points = np.array([[90, 179.999999], [-90, -180], [1e-6, -1e-6], [60.1234564, 350]])
    assert points_of(places_of(points)).tolist() == [*points[:3].tolist(), [60.123456, -10]]


@pytest.mark.parametrize("shape", [(110, 101), (1, 300)])
def test_a_table_past_the_limits_is_asked_for_in_parts(osrm, proxy, shape):
    points = osrm.places(np.random.default_rng(0), sum(shape), connected=False)
    origins, destinations = np.split(points, shape[:1])
    table = asked(Session(Router(proxy.url, PATIENCE)), origins, destinations)
    assert np.array_equal(table, osrm.table(origins, destinations))
    assert 0 < np.isinf(table).mean() < 1
    assert (len(proxy.sizes), sum(proxy.sizes)) == (2, table.size)
    assert len(proxy.last.path) < 8000


def test_a_stricter_server_gives_all_but_the_places_that_it_cannot_snap(osrm):
    points = osrm.places(np.random.default_rng(1), 24)
    points[[0, 5, 20]] = FAR_AWAY
    wanted = osrm.table(points[:12], points[12:])
    wanted[[0, 5]] = wanted[:, 8] = np.nan
    with (
        Osrm(osrm.log.parent, "--max-table-size", 7, "--default-radius", 500) as strict,
        Proxy(strict.url) as proxy,
    ):
        session = Session(Router(proxy.url, PATIENCE))
        assert np.array_equal(asked(session, points[:12], points[12:]), wanted, equal_nan=True)
        assert session.off_map == set(places_of(np.array(FAR_AWAY)).tolist())
        assert sorted(session.sizes) == sorted(proxy.sizes)
        proxy.take()
        asked(session, points[:12], points[12:])
        assert proxy.take() == 10 * 11


def answering(status, body):
    return lambda request: request.answer(status, body)


def table(durations, ends=2):
    reply = {"code": "Ok", "durations": durations, "sources": [{}] * ends, "destinations": [{}]}
    return answering(200, json.dumps(reply).encode())


def trickle(request):
    while not request.server.closed.wait(0.02):
        request.wfile.write(b"H")


def redirect(request):
    request.send_response(302)
    request.send_header("Location", request.server.target + request.path)
    request.end_headers()


@pytest.mark.parametrize(
    ("instead", "words"),
    [
        (answering(502, b"<html>Bad gateway</html>"), "HTTP status 502"),
        (answering(200, b"[]"), "not OSRM's"),
        (answering(200, b" " * 2**22 + b'{"code": "Ok"}'), "not OSRM's"),
        (answering(400, b'{"code": "InvalidUrl"}'), "answered 'InvalidUrl'"),
        (answering(400, b'{"code": "TooBig"}'), "answered 'TooBig'"),
        (answering(200, b'{"code": "Ok"}'), "not the table"),
        (table([[1, 2]]), "not the table"),
        (table([["soon"], [2]]), "not the table"),
        (table([[1], [2]], ends=1), "not the table"),
        (redirect, "HTTP status 302"),
        (lambda request: None, "connection failed"),
    ],
)
def test_an_answer_that_is_of_no_use_is_a_failure_with_its_cause(proxy, instead, words):
    proxy.instead, session = instead, Session(Router(proxy.url, PATIENCE))
    assert session.tables([SMALL]) == []
    assert words in session.failure
    proxy.instead, _ = None, proxy.take()
    assert (session.tables([SMALL]), proxy.take()) == ([], 0)
    assert Session(session.router).tables([SMALL])


@pytest.mark.parametrize("instead", [hang, trickle])
def test_a_router_that_never_finishes_is_given_up_and_then_left_alone(proxy, instead):
    proxy.instead, router = instead, Router(proxy.url, 0.5)
    for requests in 1, 0:
        session = Session(router)
        assert session.tables([SMALL]) == []
        assert (session.failure, len(session.sizes)) == ("it did not answer within 0.5 s", requests)
    proxy.instead, router.resting_until, router.timeout = None, 0, PATIENCE
    assert len(Session(router).tables([SMALL])) == 1


def test_the_url_gives_the_profile_the_options_and_the_login(proxy):
    url = proxy.url.replace("//", "//ann:p%40ss@") + "/table/v1/car/?exclude=toll"
    assert len(Session(Router(url, PATIENCE)).tables([SMALL])) == 1
    assert proxy.last.path.startswith("/table/v1/car/24.939600,60.168100;")
    assert proxy.last.path.endswith("&exclude=toll")
    assert base64.b64decode(proxy.last.headers["Authorization"].split()[1]) == b"ann:p@ss"


def test_a_closed_port_is_a_failure_that_does_not_show_the_url():
    session = Session(Router(f"http://ann:secret@127.0.0.1:{free_port()}?key=secret", PATIENCE))
    assert session.tables([SMALL]) == []
    assert session.failure == "it cannot be reached: Connection refused"


@pytest.mark.parametrize(
    "url", ["127.0.0.1:5000", "file:///secret", "http://", "http://a:secret@h:x", "http://a b", 5]
)
def test_a_malformed_url_is_refused_and_not_shown(url):
    with pytest.raises(SettingsError, match="router must be the URL") as refusal:
        Router(url)
    assert "secret" not in str(refusal.value)


@pytest.mark.parametrize("timeout", [0, -1, float("nan"), 1e10, "3"])
def test_a_malformed_timeout_is_refused(timeout):
    with pytest.raises(SettingsError, match="timeout"):
        Router("http://127.0.0.1:5000", timeout)
