"""What the passing of time does to a fleet, and what events do."""

from streaming_mpm.dispatch.admission import disagreement
from streaming_mpm.dispatch.fleet import Fleet
from streaming_mpm.dispatch.lifecycle import (
    ENDED,
    HELD,
    MOVABLE,
    OFFERED,
    stale_offer,
    state_after,
)
from streaming_mpm.dispatch.records import Device, Task
from streaming_mpm.dispatch.settings import DispatchSettings
from streaming_mpm.model.errors import StageError, show
from streaming_mpm.model.ids import Id


def apply_event(fleet: Fleet, event: str, task: Task, worker: Id | None, now: float) -> bool:
    """Return False if the event is a repeat. A refused event changes nothing."""
    if event == "decline" and worker in task.declined and worker != task.worker:
        return False
    state = state_after(event, task.id, task.state, task.worker, worker)
    if state == task.state:
        return False
    if task.state == OFFERED and state in HELD:
        if _has_expired(task, now):
            raise stale_offer(event, task.id, "past its expires_at")
        if worker in fleet.held:
            raise StageError(
                "worker_busy",
                f"worker {show(worker)} cannot {event} {task} before it has completed or "
                f"declined {fleet.held[worker]}",
            )
    fleet.move(task, event, now)
    return True


def advance(fleet: Fleet, settings: DispatchSettings, now: float) -> None:
    """Drop the silent, end offers and tasks whose time is up, and forget what is old."""
    silent_before, forget_before = now - settings.stale, now - settings.keep_ended
    for worker in [w for w in fleet.workers.values() if w.heard_at < silent_before and not w.fixed]:
        fleet.remove_worker(worker.id, now)
        if worker.has_profile:
            fleet.silent[worker.id] = worker
    for worker in [w for w in fleet.silent.values() if w.heard_at + settings.stale < forget_before]:
        fleet.remove_worker(worker.id, now)
    for task in list(fleet.tasks.values()):
        if task.state in ENDED:
            if task.since < forget_before:
                fleet.forget(task)
        elif task.state in MOVABLE:
            if task.heard_at < silent_before and not (task.fixed or settings.timed):
                fleet.forget(task)
            else:
                _advance_task(fleet, task, settings, now)
    if len(+fleet.spaces) > 1:
        _drop_odd_workers(fleet, now)


def _advance_task(fleet: Fleet, task: Task, settings: DispatchSettings, now: float) -> None:
    if task.declined:
        task.declined = {
            w: at for w, at in task.declined.items() if now < at + settings.decline_for
        }
    timeout = settings.offer_timeout
    if _has_expired(task, now):
        fleet.move(task, "expire", now)
    elif timeout and task.state == OFFERED and now >= task.since + timeout:  # noqa: SIM102
        if task.worker not in fleet.held:  # A busy worker cannot accept its next task yet.
            fleet.move(task, "time_out", now)


def _has_expired(task: Task, now: float) -> bool:
    return task.expires_at is not None and now >= task.expires_at


def _drop_odd_workers(fleet: Fleet, now: float) -> None:
    """Once most devices agree on a kind of position, refuse the others after the event.

    A task is kept, since it may never be sent again. It waits with the reason `other_space`.
    """
    space = fleet.space
    usual = next(device for device in fleet.devices() if device.position.space == space)
    if fleet.spaces[space] < 2:
        return
    for device in [d for d in fleet.devices() if d.position.space != space]:
        if isinstance(device, Task):
            if device.reason == "other_space" or device.state in HELD:
                continue
            if device.state == OFFERED:
                fleet.move(device, "withdraw", now)
            device.reason = "other_space"
            fleet.touch(device)
        else:
            fleet.remove_worker(device.id, now)
        _refuse(fleet, device, disagreement(device.position, usual))


def drop_unmeasurable(fleet: Fleet, distance: str, now: float) -> None:
    """Drop the devices that a new `distance` cannot measure, as they would spoil each stage."""
    for device in list(fleet.devices()):
        try:
            device.position.check(distance)
        except StageError as error:
            _refuse(fleet, device, error)
            if isinstance(device, Task):
                fleet.forget(device)
            else:
                fleet.remove_worker(device.id, now)


def _refuse(fleet: Fleet, device: Device, error: StageError) -> None:
    fleet.changes.refusals.append((device.role, device.id, error))
