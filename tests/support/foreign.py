"""Payloads in the makers' formats, with every field that their schemas or docs require."""

MOMENT = "2026-05-04T08:00:00.120Z"


def _header(version):
    names = {"manufacturer": "acme", "serialNumber": "r1"}
    return {"headerId": 7, "timestamp": MOMENT, "version": version} | names


def robot_state(major, x=1.5, floor="hall", localised=True, **fields):
    """A VDA 5050 state. With `x` None it has no position."""
    state = _header(f"{major}.0.0") | {
        **{"orderId": "", "orderUpdateId": 0, "lastNodeId": "", "lastNodeSequenceId": 0},
        **{"nodeStates": [], "edgeStates": [], "actionStates": [], "driving": False},
        **{"operatingMode": "AUTOMATIC", "errors": []},
    }
    place = {"x": x, "y": -2.0, "theta": 0.5, "mapId": floor}
    if major == 2:
        state["batteryState"] = {"batteryCharge": 80.0, "charging": False}
        state["safetyState"] = {"eStop": "NONE", "fieldViolation": False}
        position = {"agvPosition": place | {"positionInitialized": localised}}
    else:
        state["powerSupply"] = {"stateOfCharge": 80.0, "charging": False}
        state["safetyState"] = {"activeEmergencyStop": "NONE", "fieldViolation": False}
        state["instantActionStates"] = []
        position = {"mobileRobotPosition": place | {"localized": localised}}
    return state | ({} if x is None else position) | fields


def robot_connection(state):
    return _header("2.1.0") | {"connectionState": state}


def errors(*levels):
    return [{"errorType": "test", "errorLevel": level} for level in levels]


def route(nodes):
    """The `nodeStates` of a long order, at about 100 bytes for each node."""
    place = {"x": 900.0, "y": 900.0, "mapId": "other"}
    return [
        {"nodeId": f"n{k}", "sequenceId": 2 * k, "released": True, "nodePosition": place}
        for k in range(nodes)
    ]


def phone_location(lat=60.17, tst=1_777_881_600):
    extras = {"acc": 12, "batt": 64, "conn": "m", "t": "p", "tid": "an", "vel": 18}
    return {"_type": "location", "lat": lat, "lon": 24.94, "tst": tst} | extras


def tracker_position(unique_id="358240051111110", lat=60.18, valid=True):
    times = dict.fromkeys(("serverTime", "deviceTime"), "2026-05-04T08:09:00.000+00:00")
    position = {"id": 0, "deviceId": 3, "protocol": "gt06", "attributes": {"motion": True}} | times
    position |= {"fixTime": "2026-05-04T08:00:00.000+0000", "valid": valid, "outdated": False}
    position |= {"latitude": lat, "longitude": 24.95, "speed": 11.3, "address": None}
    return {"position": position, "device": {"id": 3, "name": "Van", "uniqueId": unique_id}}
