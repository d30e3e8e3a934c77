"""A client of the HTTP API."""

import json
from contextlib import closing
from http.client import HTTPConnection

from tests.support.servers import PATIENCE
from tests.support.service import read

TOKEN = "s3cret-token"


def call(service, method, path, body=None, token=TOKEN, **headers):
    """The status and the decoded reply. `path` is under /api/feeds/, unless it starts with /."""
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    headers |= {"Authorization": f"Bearer {token}"} if token else {}
    body = json.dumps(body) if isinstance(body, dict) else body
    with closing(HTTPConnection("127.0.0.1", service.http_port, PATIENCE)) as connection:
        connection.request(method, path if path[0] == "/" else f"/api/feeds/{path}", body, headers)
        reply = connection.getresponse()
        content = reply.read()
    return reply.status, read(content) if "application/" in reply.headers[
        "Content-Type"
    ] else content


def reason(outcome):
    return outcome[0], outcome[1]["reason"]
