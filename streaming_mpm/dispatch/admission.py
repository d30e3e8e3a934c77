"""Decide whether a report is believed, given what the fleet already knows, and record it."""

from collections.abc import Mapping
from typing import Any

from streaming_mpm.dispatch.fleet import Fleet
from streaming_mpm.dispatch.records import Device, Task, Worker
from streaming_mpm.dispatch.reports import Position, bad, read_position, read_report
from streaming_mpm.dispatch.settings import DispatchSettings
from streaming_mpm.dispatch.travel import distance_between
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.ids import Id
from streaming_mpm.model.limits import Limits

_CLOCK_STEP = 1.0
"""Two reports count as at least this many seconds apart, since many clocks give whole seconds."""
_LONG_AGO = 10 * 366 * 86_400.0
"""A time that is so many seconds past was meant as a delay, as in `"ready_at": 600`."""
_UNSAVED_KEYS = {"worker": {"position", "time", "meta"}, "task": {"position", "time"}}
"""A device that keeps reporting will send these again, so a change to them need not be stored."""


def admit(
    fleet: Fleet,
    settings: DispatchSettings,
    limits: Limits,
    role: str,
    name: Id,
    report: Mapping[str, Any],
    now: float,
) -> bool:
    """Record a report, and return False if it is dropped. A refused report changes nothing."""
    values = read_report(role, report)
    for key in "time", "ready_at":
        if key in values and values[key] is None:
            del values[key]
    _check_times(values, now)
    known = fleet.workers.get(name) if role == "worker" else fleet.tasks.get(name)
    ended_at = known.ended_at if isinstance(known, Task) else None
    if ended_at is not None and ended_at < now - settings.keep_ended:
        known = ended_at = None  # The next tick would have forgotten it.
    recent = known if known and now - known.taken_at <= settings.stale else None
    if ended_at is not None or (recent and _is_late(recent, values)):
        fleet.changes.dropped += 1
        if recent:  # Its clock may have been set back, so it must not be dropped for silence.
            recent.heard_at = now
        return False
    position = values.get("position") or (known.position if known else read_position(report))
    _check_positions(position, values.get("to", getattr(known, "to", None)), settings)
    if known is None or position.space != known.position.space:
        _check_space(fleet, position, known)
    elif isinstance(recent, Worker) and settings.max_speed and _has_moved(recent, position, values):
        _check_jump(recent, position, values.get("time"), now, settings)
    device = known or _enrol(fleet, settings, limits, role, name, position, now)
    _update(fleet, device, values, now, settings.timed)
    return True


def _check_times(values: dict[str, Any], now: float) -> None:
    for key in "ready_at", "due", "expires_at", "until":
        if (time := values.get(key)) is not None and time < now - _LONG_AGO:
            raise bad(
                f"{key} is {time:g}, over ten years ago; it is a moment and not a delay, and the "
                f"time is now {now:.0f}"
            )


def _is_late(last: Device, values: dict[str, Any]) -> bool:
    return last.time is not None and values.get("time", last.time) < last.time


def _has_moved(last: Worker, position: Position, values: dict[str, Any]) -> bool:
    """Each map has its own coordinates, so a move to another cannot be measured."""
    return position != last.position and values.get("map", last.map) == last.map


def _check_positions(position: Position, to: Position | None, settings: DispatchSettings) -> None:
    position.check(settings.distance)
    if to is not None:
        to.check(settings.distance)
        if to.space != position.space:
            raise bad(f"to gives {to.space}, but the task's position gives {position.space}")


def _check_space(fleet: Fleet, position: Position, known: Device | None) -> None:
    """Refuse a kind of position that two devices have agreed against. One may be the odd one."""
    space = fleet.space
    agreed = fleet.spaces[space]
    if position.space != space and agreed >= 2 and agreed > fleet.spaces[position.space]:
        other = next(d for d in fleet.devices() if d is not known and d.position.space == space)
        raise disagreement(position, other)


def disagreement(position: Position, other: Device) -> StageError:
    return bad(
        f"it gives {position.space}, but {other} gives {other.position.space}; "
        "a feed's devices must agree"
    )


def _check_jump(
    last: Worker, position: Position, time: float | None, now: float, settings: DispatchSettings
) -> None:
    """Refuse a move that is too fast both by the device's clock and by the dispatcher's."""
    assert settings.max_speed is not None
    by_device = 0.0 if time is None or last.time is None else time - last.time
    seconds = max(now - last.located_at, by_device, _CLOCK_STEP)
    length = distance_between(last.position, position, settings.distance)
    if length > settings.max_speed * seconds:
        raise bad(
            f"it moved {length:,.0f} in {seconds:g} s, which is past max_speed, "
            f"{settings.max_speed:g} a second"
        )


def _enrol(
    fleet: Fleet,
    settings: DispatchSettings,
    limits: Limits,
    role: str,
    name: Id,
    position: Position,
    now: float,
) -> Device:
    """Add a device that is new, or is back from silence."""
    limits.check("vertices", len(fleet) + 1, "one more device")
    device: Device
    if role == "worker":
        last, longest = fleet.silent.get(name), settings.stale + settings.keep_ended
        device = last if last and now - last.heard_at <= longest else Worker(name, position)
        device.position, device.time = position, None
    elif settings.timed and len(fleet.live) >= settings.max_open_tasks:
        raise StageError(
            "too_large",
            f"{len(fleet.live):,} tasks have not ended, which is the limit; complete or cancel "
            "some, or raise max_open_tasks",
        )
    else:
        device = Task(name, position, ready_at=now, since=now)
        fleet.touch(device)
    device.moved_at = now
    fleet.add(device)
    fleet.unsaved[role].add(name)
    return device


def _update(fleet: Fleet, device: Device, values: dict[str, Any], now: float, timed: bool) -> None:
    changed = {key for key, value in values.items() if _differs(getattr(device, key), value)}
    if "position" in changed:
        before, after = device.position.space, values["position"].space
        fleet.spaces[before] -= 1
        fleet.spaces[after] += 1
        device.moved_at = now
        if before != after:
            changed.add("space")
    for key, value in values.items():
        setattr(device, key, value)
    device.heard_at = device.taken_at = now
    if "position" in values:
        device.located_at = now
    reports_once = device.fixed or (timed and isinstance(device, Task))
    if changed - (set() if reports_once else _UNSAVED_KEYS[device.role]):
        fleet.unsaved[device.role].add(device.id)
    if isinstance(device, Task) and changed - {"time"}:
        fleet.touch(device, save=False)


def _differs(old: Any, new: Any) -> bool:
    try:
        return bool(old != new)
    except ValueError:  # A `meta` may hold arrays, which have no single truth value.
        return True
