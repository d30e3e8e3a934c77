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
        fleet.lose_contact(worker.id, now)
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
    _refuse_odd_devices(fleet, now)


def _advance_task(fleet: Fleet, task: Task, settings: DispatchSettings, now: float) -> None:
    if task.declined:
        task.declined = {
            w: at for w, at in task.declined.items() if now < at + settings.decline_for
        }
    timeout = settings.offer_timeout
    can_accept = task.state == OFFERED and task.worker not in fleet.held
    if _has_expired(task, now):
        fleet.move(task, "expire", now)
        task.reason = "expired"
    elif timeout and can_accept and now >= task.since + timeout:
        fleet.move(task, "time_out", now)


def _has_expired(task: Task, now: float) -> bool:
    return task.expires_at is not None and now >= task.expires_at


def _refuse_odd_devices(fleet: Fleet, now: float) -> None:
    """Refuse, once, each device that was admitted before the feed's kind of position was clear.

    Such a worker is dropped once two devices agree. A task is kept, as it may never be sent again.
    """
    space, told = fleet.space, fleet.odd
    odd = [d for d in fleet.devices() if d.position.space != space] if fleet.is_mixed else []
    fleet.odd = {(device.role, device.id) for device in odd}
    if not odd:
        return
    usual = next(device for device in fleet.devices() if device.position.space == space)
    for device in odd:
        if (device.role, device.id) not in told:
            _refuse(fleet, device, disagreement(device.position, usual))
        if device.role == "worker" and fleet.spaces[space] >= 2:
            fleet.remove_worker(device.id, now)


def drop_unmeasurable(fleet: Fleet, distance: str, now: float) -> None:
    """Drop the devices that a new `distance` cannot measure, as they would spoil each stage."""
    for device in list(fleet.devices()):
        try:
            device.position.check(distance)
            if isinstance(device, Task) and device.to:
                device.to.check(distance)
        except StageError as error:
            _refuse(fleet, device, error)
            if isinstance(device, Task):
                fleet.forget(device)
            else:
                fleet.remove_worker(device.id, now)


def _refuse(fleet: Fleet, device: Device, error: StageError) -> None:
    fleet.changes.refusals.append((device.role, device.id, error))
