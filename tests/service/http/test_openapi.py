"""The routes, held to their OpenAPI document."""

import re

import hypothesis
import schemathesis
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi import checks

from streaming_mpm.service.http.access import HttpAccess
from streaming_mpm.service.http.routes import make_app
from tests.support.service import ServiceThread
from tests.support.web import TOKEN, call
from tests.support.yard import GREEDY, YARD

CHECKS = [
    not_a_server_error,
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_schema_conformance,
]
KNOWN = {"feed": "yard", "task": "dock", "worker": "ann"}
SOUND = {
    "stages": YARD[0],
    "config": {"speed": 5},
    "{worker}": {"x": 1, "y": 2},
    "{task}": {"x": 3, "y": 2},
    "events": {"event": "cancel", "task": "dock"},
}
"""A body that is accepted, by the last part of its path."""


def test_the_routes_keep_to_the_document(broker):
    with ServiceThread(broker.port, GREEDY, http=HttpAccess(TOKEN)) as api:
        document = call(api, "GET", "/api/openapi.json")[1]
        routes = make_app(api.service, HttpAccess()).router.routes()
        served = {(r.method.lower(), r.resource.canonical) for r in routes if r.method != "HEAD"}
        described = {(method, path) for path, item in document["paths"].items() for method in item}
        assert described == {route for route in served if route[1].startswith("/api/")}

        schema = schemathesis.openapi.from_dict(document)
        schema.validate()
        where = {"base_url": f"http://127.0.0.1:{api.http_port}"}
        where["headers"] = {"Authorization": f"Bearer {TOKEN}"}
        operations = [found.ok() for found in schema.get_all_operations()]
        for operation in operations:
            names = re.findall(r"{(\w+)}", operation.path)
            parts = {"path_parameters": {name: KNOWN[name] for name in names}}
            if operation.body:
                parts["body"] = SOUND[operation.path.rpartition("/")[2]]
                parts["media_type"] = "application/json"
            case = operation.Case(query={"feed": "yard"}, **parts)
            assert case.call_and_validate(checks=CHECKS, **where).status_code == 200, (
                operation.label
            )
        for operation in operations:
            generated(operation, where)


def generated(operation, where):
    @hypothesis.settings(
        max_examples=6,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    @hypothesis.given(operation.as_strategy())
    def check(case):
        case.call_and_validate(checks=CHECKS, **where)

    check()
