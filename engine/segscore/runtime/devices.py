"""Refusing, before any input is read, a device or a back end that this machine lacks."""

from segscore.kernels.backends import HOST, list_gpus
from segscore.kernels.guard import require_backend
from segscore.runtime.resources import own_runtime
from segscore.settings.jobs import Sharding
from segscore.settings.runtime import Runtime


def require_runtime(runtime: Runtime, sharding: Sharding | None = None) -> None:
    """Raise `InputError` if the process that was started cannot compute as `runtime` asks."""
    runtime = own_runtime(runtime, sharding or Sharding())
    require_backend(runtime.backend, next(iter(list_gpus(runtime.device)), HOST))
