"""A web backend takes one order from placed to done, over HTTP and with no MQTT client.

export MPM_API_TOKEN=$(openssl rand -hex 32)
streaming-mpm serve &
python examples/web_backend.py http://127.0.0.1:9464
"""

import json
import os
import sys
import time
from typing import Any
from urllib.request import Request, urlopen

ORDER = {"lat": 60.1699, "lon": 24.9384, "skills": ["fridge"], "meta": {"item": "ice cream"}}
COURIERS = {
    "bike": {"lat": 60.1700, "lon": 24.9390},
    "van": {"lat": 60.1720, "lon": 24.9450, "skills": ["fridge"]},
}


def main(service: str) -> None:
    def call(method: str, path: str, body: dict[str, Any] | None = None) -> dict[str, Any]:
        headers = {"Authorization": f"Bearer {os.environ['MPM_API_TOKEN']}"}
        data = None if body is None else json.dumps(body).encode()
        with urlopen(
            Request(f"{service}/api/feeds/shop/{path}", data, headers, method=method)
        ) as reply:
            return json.load(reply)

    order = f"order-{time.time_ns()}"
    call("PUT", "config", {"speed": 6, "tick": 0.5})
    call("PUT", f"tasks/{order}", ORDER)
    for name, report in COURIERS.items():
        print(call("GET", f"tasks/{order}")["message"])
        call("PUT", f"workers/{name}", report)
    while (task := call("GET", f"tasks/{order}"))["state"] == "open":
        time.sleep(0.1)
    print(task["message"])
    for event in ("accept", "start", "complete"):
        call("POST", "events", {"event": event, "task": order, "worker": task["worker"]})
        print(call("GET", f"tasks/{order}")["message"])


if __name__ == "__main__":
    main(sys.argv[1])
