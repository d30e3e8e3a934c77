"""From the shards' reports to one view of the cluster."""

import asyncio
import logging
import pickle

import pytest

from streaming_mpm.model.totals import Totals
from streaming_mpm.protocol.settings import FeedSettings
from streaming_mpm.service.cluster.overview import Overview
from streaming_mpm.service.cluster.updates import UpdateCollector
from streaming_mpm.service.feed.state import FeedState
from streaming_mpm.service.views import FeedView, Health, Histogram


def view(name, stages=0):
    return FeedView(
        name,
        FeedSettings(),
        FeedState(totals=Totals(stages)),
        0,
        Histogram(),
        Histogram(),
        "latest",
    )


def health(**changes):
    histogram = Histogram()
    histogram.observe(0.25)
    return Health(True, None, False, 10, 1, {"bad_feed": 2}, histogram)._replace(**changes)


@pytest.fixture
def overview():
    return Overview(1, store=None)


def poll(overview, reporter, feeds):
    heard = overview.shards[0]
    report = pickle.loads(
        pickle.dumps(reporter.update(heard.cursor, health(), feeds, heard.watched()))
    )
    overview.take(0, report)
    return [feed.name for feed in report.changed]


def stages(overview):
    return {feed.name: feed.state.totals.stages for feed in overview.feeds()}


def test_only_changes_are_sent(overview):
    reporter, a, b = UpdateCollector(), view("a"), view("b")
    assert poll(overview, reporter, [a, b]) == ["a", "b"]
    assert poll(overview, reporter, [a, b]) == []
    assert poll(overview, reporter, [a, b._replace(queue_depth=1)]) == ["b"]
    assert poll(overview, reporter, [view("a", 1)]) == ["a"]
    assert stages(overview) == {"a": 1}


def test_a_lost_report_is_made_good(overview):
    reporter, later = UpdateCollector(), [view("a", 1)]
    poll(overview, reporter, [view("a"), view("b")])
    reporter.update(overview.shards[0].cursor, health(), later, ())
    poll(overview, reporter, later)
    assert stages(overview) == {"a": 1}


def test_a_restarting_shard_keeps_its_figures(overview):
    poll(overview, UpdateCollector(), [view("a", 1), view("b")])
    restarted = UpdateCollector()
    overview.take(0, restarted.update(overview.shards[0].cursor, None, [], ()))
    assert stages(overview) == {"a": 1, "b": 0}
    assert overview.health().unready == "1 of 1 shards are not running"
    poll(overview, restarted, [view("a", 2)])
    assert (stages(overview), overview.health().unready) == ({"a": 2}, None)


async def test_a_matching_is_sent_only_once_it_is_asked_for(overview):
    reporter, feeds = UpdateCollector(), [view("a"), view("b")]
    poll(overview, reporter, feeds)
    assert (overview.feeds()[0].latest, await overview.feed("absent")) == (None, None)
    fetching = asyncio.create_task(overview.feed("a"))
    await asyncio.sleep(0)
    assert not fetching.done()
    poll(overview, reporter, feeds)
    await fetching
    assert [feed.latest for feed in overview.feeds()] == ["latest", None]


def test_health_adds_up_and_one_bad_shard_spoils_it():
    overview = Overview(2, store=None)
    for shard, own in enumerate([health(), health(store_failure="no database", connected=False)]):
        overview.take(shard, UpdateCollector().update("", own, [], ()))
    whole = overview.health()
    assert whole[:6] == (False, "no database", False, 20, 2, {"bad_feed": 4})
    assert (sum(whole.store_seconds.counts), whole.store_seconds.seconds) == (2, 0.5)


def test_a_shards_log_is_written_by_the_driver(overview, caplog):
    reporter = UpdateCollector()
    said = {"name": "streaming_mpm.service", "levelno": 30, "msg": "gap", "fields": {"feed": "a"}}
    reporter.handle(logging.makeLogRecord(said))
    for _ in range(2):
        poll(overview, reporter, [])
    assert [(r.msg, r.fields) for r in caplog.records] == [("gap", {"shard": 0, "feed": "a"})]
