"""Loads a feed's fleet when it is first needed, and drops it with the feed."""

from streaming_mpm.model.matching import Matching
from streaming_mpm.service.config import ServiceConfig
from streaming_mpm.service.feed.batch import Batch
from streaming_mpm.service.feed.fleet.handler import FleetHandler
from streaming_mpm.service.logs import log
from streaming_mpm.service.store.base import Store, StoreError


class FleetLoader:
    """Call `save` at the end of each batch. A feed that only gets stages never has a fleet."""

    def __init__(self, store: Store, config: ServiceConfig) -> None:
        self._store, self._config = store, config
        self.loaded: FleetHandler | None = None
        self.may_await_devices = True
        """This is true until the feed has solved a stage in this process."""
        self._is_dropped = False

    def exists(self, batch: Batch) -> bool:
        return self.loaded is not None or batch.state.fleet is not None

    def load(self, batch: Batch) -> FleetHandler:
        if self.loaded is None:
            state = batch.state  # Format 1 stored no devices, only how many the last stage had.
            awaits = self.may_await_devices and not state.fleet
            awaited = 2 * state.pairs + state.unmatched if awaits else 0
            self.loaded = FleetHandler(batch, self._store, self._config, awaited)
        return self.loaded

    def assign(self, matching: Matching, batch: Batch) -> None:
        self.load(batch).assign(matching, batch)

    def save(self, batch: Batch) -> tuple[bytes | None, bool]:
        """End a batch, and return its commit's `fleet_entry` and `truncates_fleet`."""
        is_dropped, self._is_dropped = self._is_dropped, False
        return (None, is_dropped) if self.loaded is None else self.loaded.save(batch)

    def clear(self, batch: Batch, keep: bool) -> None:
        """A reset keeps the workers and tasks, unless they cannot be loaded."""
        if not self.exists(batch):
            return
        try:
            fleet = self.load(batch)
        except StoreError:
            raise
        except Exception:
            log.exception("fleet_dropped", feed=batch.feed)
        else:
            if keep:
                fleet.reset()
                return
            fleet.clear_topics(batch)
        self.loaded, self._is_dropped = None, True
