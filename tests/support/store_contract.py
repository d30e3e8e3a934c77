"""What every store must do."""

from contextlib import closing

import pytest

from streaming_mpm.service.config import every_feed
from streaming_mpm.service.store import open_store
from streaming_mpm.service.store.base import (
    HISTORY_LENGTH,
    Commit,
    HistoryEntry,
    Input,
    Kind,
    OutboxRecord,
    StoredFeed,
)


def stage(seq, feed="a"):
    return Input(feed, seq, Kind.STAGE, b"stage %d" % seq, 1.5, seq, seq == 2, seq == 3)


def answered(position, place=b"here"):
    return HistoryEntry(position, place, b"content %d" % position, b"figures")


class StoreContract:
    """Subclass it with a fixture `location`."""

    @pytest.fixture
    def store(self, location):
        with closing(open_store(location)) as opened:
            opened.claim(every_feed)
            yield opened

    def test_inputs_wait_in_order_until_they_are_committed(self, store):
        store.append([stage(1), stage(2), stage(3), stage(4, "b"), stage(5)])
        assert store.waiting("a", 3, 9, 99) == [stage(1), stage(2), stage(3)]
        assert store.waiting("a", 9, 2, 99) == store.waiting("a", 9, 9, 8) == [stage(1), stage(2)]
        store.commit(Commit("a", 2, b"state"))
        assert store.waiting("a", 9, 9, 99) == [stage(3), stage(5)]

    def test_an_input_that_was_committed_first_is_not_appended(self, store):
        store.commit(Commit("a", 2, b"state"))
        store.append([stage(2), stage(3)])
        assert store.waiting("a", 9, 9, 99) == [stage(3)]

    @pytest.mark.parametrize("count", [0, 1, 16, 17, 1000])
    def test_any_number_of_inputs_is_appended_and_nothing_else(self, store, count):
        inputs = [stage(seq + 1) for seq in range(count)]
        store.append(inputs)
        assert store.waiting("a", 9999, 9999, 99_999) == inputs
        assert sum(feed.waiting for feed in store.claim(every_feed)[0]) == count

    def test_the_newest_stage_is_not_a_config(self, store):
        store.append([stage(1), stage(2), stage(3)._replace(kind=Kind.CONFIG)])
        assert (store.newest_stage("a"), store.newest_stage("b")) == (stage(2), None)

    def test_attempts_are_counted_for_each_input(self, store):
        store.append([stage(1), stage(2)])
        assert [store.attempt("a", seq) for seq in (1, 1, 2)] == [1, 2, 1]

    def test_a_checkpoint_empties_the_journal(self, store):
        store.commit(Commit("a", 1, b"state", b"first"))
        for _ in range(2):
            store.commit(Commit("a", 3, b"state", None, [(2, b"x"), (3, b"y")], [answered(1)]))
        assert store.engine("a") == (b"first", [b"x", b"y"])
        store.commit(Commit("a", 4, b"state", b"second"))
        assert (store.engine("a"), store.engine("b")) == ((b"second", []), (None, []))

    def test_each_of_several_commits_at_once_gets_its_own_part(self, store):
        store.commit(Commit("c", 1, b"old", b"old", [(1, b"w")], [answered(1)]))
        store.commit(
            Commit("a", 3, b"a", b"engine", [(2, b"x"), (3, b"y")], [answered(1), answered(2)]),
            Commit("b", 4, b"b", messages=b"answer"),
            Commit("c", 5, b"c", None, [(5, b"z")], [answered(3)], wipe=True),
        )
        engines = [(b"engine", [b"x", b"y"]), (None, []), (None, [b"z"])]
        assert [store.engine(feed) for feed in "abc"] == engines
        histories = [[answered(1), answered(2)], [], [answered(3)]]
        assert [store.history(feed) for feed in "abc"] == histories
        feeds, unsent = store.claim(every_feed)
        assert sorted(feed[:3] for feed in feeds) == [
            ("a", b"a", 3),
            ("b", b"b", 4),
            ("c", b"c", 5),
        ]
        assert unsent == [OutboxRecord("b", 4, b"answer")]

    def test_the_log_of_a_fleet_outlives_a_wipe_until_it_is_truncated(self, store):
        store.commit(Commit("a", 1, b"state", fleet_entry=b"all"), Commit("b", 2, b"state"))
        for _ in range(2):
            store.commit(Commit("a", 3, b"state", wipe=True, fleet_entry=b"change"))
        assert (store.fleet("a"), store.fleet("b")) == ([b"all", b"change"], [])
        for _ in range(2):
            store.commit(Commit("a", 4, b"state", fleet_entry=b"anew", truncates_fleet=True))
        assert store.fleet("a") == [b"anew"]
        store.commit(Commit("a", 5, None, wipe=True, truncates_fleet=True))
        assert store.fleet("a") == []

    def test_the_history_is_bounded(self, store):
        rows = [answered(1, b"first"), *map(answered, range(2, HISTORY_LENGTH + 2))]
        store.commit(Commit("a", 1, b"state", history=rows[:-1]))
        assert store.find_digest("a", b"first") == b"content 1"
        store.commit(Commit("a", 2, b"state", history=rows[-1:]))
        assert store.history("a") == rows[1:]
        assert (store.find_digest("a", b"first"), store.find_digest("a", b"here")) == (
            None,
            rows[-1].digest,
        )

    def test_a_removed_feed_leaves_only_its_unsent_parcel(self, store):
        store.commit(Commit("a", 1, b"state", b"engine", [(1, b"x")], [answered(1)]))
        store.commit(Commit("a", 2, None, messages=b"last", wipe=True))
        assert store.claim(every_feed) == ([], [OutboxRecord("a", 2, b"last")])
        assert (store.engine("a"), store.history("a")) == ((None, []), [])

    def test_all_is_there_when_it_is_opened_again(self, location):
        with closing(open_store(location)) as first:
            first.claim(every_feed)
            first.append([stage(3), stage(4, "b"), stage(5, "theirs")])
            for seq in (1, 2):
                first.commit(Commit("a", seq, b"state", messages=b"answer"))
            first.sent({"a": 1})
        with closing(open_store(location)) as second:
            feeds, unsent = second.claim(lambda feed: feed != "theirs")
        assert sorted(feeds) == [StoredFeed("a", b"state", 3, 1, 7), StoredFeed("b", None, 4, 1, 7)]
        assert unsent == [OutboxRecord("a", 2, b"answer")]
        assert second.identity == first.identity
