"""A budget of changes by enumeration. Like `brute`, this uses nothing of the package."""

from fractions import Fraction

from tests.support.brute import Table


def coverage_of(settings):
    return settings.get("coverage") or (
        "optional" if settings.get("objective") == "max" else "full"
    )


def changes(table, before, after, settings):
    return len(table.charged(before, after, charge=settings.get("charge", "new_pairs")))


def losses(table, before, settings, matchings=None):
    """Map each matching that the stage and `max_changes` allow after `before` to its loss."""
    matchings = matchings or table.matchings(coverage_of(settings))
    if settings.get("max_changes") is not None:
        counts = [changes(table, before, matching, settings) for matching in matchings]
        most = max(settings["max_changes"], min(counts))
        matchings = [m for m, count in zip(matchings, counts, strict=True) if count <= most]
    maximise = settings.get("objective") == "max"
    return {
        matching: (-1 if maximise else 1)
        * (table.value(matching, maximise) + table.transition(before, matching, **settings))
        for matching in matchings
    }


def least_loss(messages, settings):
    """The least loss of a whole stream."""
    totals = {None: Fraction(0)}
    for table in map(Table, messages):
        matchings, reached = table.matchings(coverage_of(settings)), {}
        for before, so_far in totals.items():
            for matching, loss in losses(table, before, settings, matchings).items():
                reached[matching] = min(reached.get(matching, so_far + loss), so_far + loss)
        totals = reached
    return min(totals.values())


def checked_steps(messages, answers, settings):
    """Assert that each answer is legal. Yield it with its loss and those of all legal matchings."""
    before = None
    for table, answer in zip(map(Table, messages), answers, strict=True):
        legal, matching = losses(table, before, settings), table.matching(answer.pairs)
        assert matching in legal, f"{answer.pairs} is illegal in {table.message}"
        assert answer.changes == changes(table, before, matching, settings)
        yield answer, legal[matching], legal
        before = matching
