"""In central Helsinki, the courier who is nearest to an order by air is not the nearest by road.

Start OSRM on a map of the city, as docs/roads.md shows. Then:

python examples/road_times.py http://127.0.0.1:5000
"""

import sys

from streaming_mpm import Dispatcher

ORDER = {"lat": 60.1699, "lon": 24.9430}
COURIERS = {"ann": {"lat": 60.1681, "lon": 24.9396}, "bo": {"lat": 60.1761, "lon": 24.9520}}


def main(url: str) -> None:
    for way, router in ("By air", None), ("By road", url):
        dispatcher = Dispatcher(speed=5.0, router=router)
        dispatcher.report_task("order", ORDER, now=0)
        for name, position in COURIERS.items():
            dispatcher.report_worker(name, position, now=0)
        [offer] = dispatcher.tick(now=0)
        if dispatcher.routing and dispatcher.routing.failure:
            sys.exit(f"The router failed: {dispatcher.routing.failure}")
        [other] = dispatcher.why("order").candidates
        print(
            f"{way}: {offer.worker} gets the order, {offer.arrive_at:.0f} s away; "
            f"{other.worker} is {other.arrive_at:.0f} s away."
        )


if __name__ == "__main__":
    main(sys.argv[1])
