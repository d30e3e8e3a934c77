"""Random streams of every kind that some matchings can answer, with their optima."""

from typing import NamedTuple

from tests.support import brute
from tests.support.streams import problems_of, random_settings, random_stream


class Solvable(NamedTuple):
    messages: list
    settings: dict
    optimum: object
    """The best total, as a fraction."""

    @property
    def sign(self):
        """Turns a total into a loss."""
        return -1 if self.settings["objective"] == "max" else 1

    def problems(self):
        return problems_of(self.messages, **self.settings)


def solvable(seeds):
    """Every other stream has dispatch rules, and every seventh changes kind as it goes."""
    for seed in seeds:
        settings = random_settings(seed)
        options = {"rules": seed % 2 == 0, "coverage": settings["coverage"]}
        messages = random_stream(seed, 1 + seed % 5, **options)
        if seed % 7 == 0:
            messages += random_stream(-seed - 1, 2, **options)
        try:
            yield Solvable(messages, settings, brute.optimum(messages, **settings))
        except brute.RefusedError:
            continue


def rescaled(message, change):
    """The message with `change` applied to each cost of its matrix."""
    costs = [[None if cost is None else change(cost) for cost in row] for row in message["costs"]]
    return message | {"costs": costs}
