from tests.service.conftest import broker, probe

__all__ = ["broker", "probe"]
