"""Get a Dask client: the caller's, the notebook's, or one on the cluster that the settings select."""

import secrets
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import dask
from distributed import Client, Security, as_completed, default_client

from wakeflow.config.cluster import ClusterSettings, TlsSettings
from wakeflow.errors import InputError, WakeflowError, redact
from wakeflow.pipeline.cluster.local import THREAD_LIMITS, local_cluster
from wakeflow.pipeline.cluster.workers import on_one_thread

_REPORT_EVERY_S = 5
_REMOTE_MEMORY_GB = 4.0
# A run keeps only a short queue, which Dask's usual target of 5 s would take for too little work. Gateway and
# Kubernetes clusters adapt on their scheduler, where the container image sets the same target.
_ADAPTING: dict[str, dict[str, Any]] = {
    "local": {"target_duration": "300ms"},
    # A job that is given back has to queue again, so idle workers are kept for two minutes.
    "slurm": {"target_duration": "300ms", "wait_count": 120},
}


@contextmanager
def connect(settings: ClusterSettings | None = None, client: Client | None = None) -> Iterator[Client]:
    """Yield a client, and afterwards close whatever was started for it.

    A remote or adaptive cluster may have no workers yet when the client is yielded.
    """
    settings = settings or ClusterSettings()
    if client is None and not settings.address:
        client = _open_client()
    if client is not None:
        yield client
        return
    kind = settings.kind or ("address" if _scheduler_address(settings) else "local")
    with ExitStack() as stack:
        if kind == "address":
            yield stack.enter_context(_client_at_address(settings))
            return
        if kind == "local":
            cluster = stack.enter_context(local_cluster(settings))
        else:
            cluster = _start_remote(kind, settings)
            stack.enter_context(cluster)
        if settings.max_workers:
            cluster.adapt(
                minimum=settings.workers or 1, maximum=settings.max_workers, **_ADAPTING.get(kind, {})
            )
        elif kind != "local":
            cluster.scale(settings.workers or 1)
        yield stack.enter_context(cluster.get_client() if kind == "gateway" else Client(cluster))


def _open_client() -> Client | None:
    try:
        client = default_client()
    except ValueError:
        return None
    return client if client.status == "running" else None


def _scheduler_address(settings: ClusterSettings) -> str | None:
    # The Kubernetes operator hands a job its scheduler in DASK_SCHEDULER_ADDRESS.
    return settings.address or dask.config.get("scheduler-address", None)


def _client_at_address(settings: ClusterSettings) -> Client:
    address = _scheduler_address(settings)
    if not address:
        raise InputError(
            "cluster.kind is 'address', but neither cluster.address nor DASK_SCHEDULER_ADDRESS is set"
        )
    security = _security(settings.tls)
    if security and "://" not in address:
        address = f"tls://{address}"
    # A client that fails to connect keeps its thread and stays the default, until it is closed.
    client = Client.__new__(Client)
    try:
        Client.__init__(client, address, security=security, timeout=settings.connect_timeout_s)
        return client
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        with suppress(Exception):
            client.close()
            # close() leaves the thread of a client that never connected, and nothing public stops it.
            client._loop_runner.stop()
        needs_tls = address.startswith("tls://") and security is None
        cause = "set cluster.tls.ca_file and cluster.tls.cert_file" if needs_tls else error.__cause__ or error
        raise WakeflowError(redact(f"cannot connect to the Dask scheduler at {address}: {cause}")) from None


def _security(tls: TlsSettings) -> Security | None:
    files = {name: str(Path(path).expanduser()) for name, path in tls if path}
    for name, path in files.items():
        if not Path(path).is_file():
            raise InputError(f"cluster.tls.{name}: no such file: {path}")
    if not files:
        return None
    return Security(
        tls_ca_file=files["ca_file"],
        tls_client_cert=files["cert_file"],
        tls_client_key=files.get("key_file"),
        require_encryption=True,
    )


def _start_remote(kind: str, settings: ClusterSettings) -> Any:
    package, start = {
        "gateway": ("dask_gateway", _gateway),
        "kubernetes": ("dask_kubernetes.operator", _kubernetes),
        "slurm": ("dask_jobqueue", _slurm),
    }[kind]
    try:
        module = import_module(package)
    except ImportError as error:
        raise WakeflowError(f"cluster.kind {kind!r} needs: pip install 'wakeflow[{kind}]'") from error
    try:
        return start(module, settings)
    except WakeflowError:
        raise
    except Exception as error:  # each cluster manager has exceptions of its own
        raise WakeflowError(
            redact(f"cannot start a {kind} cluster: {type(error).__name__}: {error}")
        ) from error


def _gateway(module: ModuleType, settings: ClusterSettings) -> Any:
    # A Gateway's administrator decides which options exist, so worker sizes can only go through `options`.
    if not (settings.address or dask.config.get("gateway.address", None)):
        raise InputError(
            "cluster.kind is 'gateway', but neither cluster.address nor DASK_GATEWAY__ADDRESS is set"
        )
    return module.GatewayCluster(address=settings.address, shutdown_on_close=True, **settings.options)


def _kubernetes(module: ModuleType, settings: ClusterSettings) -> Any:
    options = {"shutdown_on_close": True, "quiet": True, **settings.options}
    if "custom_cluster_spec" in options:
        return module.KubeCluster(**options)
    if "image" not in options:
        raise InputError("cluster.options.image must name a container image that has wakeflow installed")
    memory = f"{round(1000 * (settings.memory_gb or _REMOTE_MEMORY_GB))}M"
    threads = str(settings.threads_per_worker)
    resources = {"requests": {"cpu": threads, "memory": memory}, "limits": {"memory": memory}}
    env = options.pop("env", {})
    spec = module.make_cluster_spec(
        name=options.pop("name", f"wakeflow-{secrets.token_hex(4)}"),
        image=options.pop("image"),
        n_workers=settings.workers or 1,
        resources=options.pop("resources", resources),
        env=_pod_variables(THREAD_LIMITS) + (env if isinstance(env, list) else _pod_variables(env)),
        worker_command=["dask", "worker", "--nthreads", threads, "--memory-limit", memory],
        # A client that is killed must not leave its cluster running for ever.
        idle_timeout=options.pop("idle_timeout", 3600),
        scheduler_service_type=options.pop("scheduler_service_type", "ClusterIP"),
    )
    # The operator's own command is dask-scheduler, which Dask no longer installs.
    spec["spec"]["scheduler"]["spec"]["containers"][0]["args"] = ["dask", "scheduler"]
    return module.KubeCluster(custom_cluster_spec=spec, **options)


def _pod_variables(variables: dict[str, Any]) -> list[dict[str, str]]:
    return [{"name": name, "value": str(value)} for name, value in variables.items()]


def _slurm(module: ModuleType, settings: ClusterSettings) -> Any:
    processes = settings.options.get("processes", 1)
    exports = [f"export {name}={value}" for name, value in THREAD_LIMITS.items()]
    options = {
        "processes": processes,
        "cores": processes * settings.threads_per_worker,
        "memory": f"{processes * (settings.memory_gb or _REMOTE_MEMORY_GB)}GB",
        "walltime": "04:00:00",
        **settings.options,
        "scheduler_options": {
            "dashboard_address": "127.0.0.1:0",
            **settings.options.get("scheduler_options", {}),
        },
        "job_script_prologue": [*exports, *settings.options.get("job_script_prologue", [])],
    }
    return module.SLURMCluster(**options)


Item = TypeVar("Item")
Result = TypeVar("Result")


def map_tasks(
    function: Callable[[Item], Result], items: Iterable[Item], client: Client | None = None
) -> list[Result]:
    """``function`` of each item, in order, with progress on standard error. The first error is raised.

    Uses the given client, else the current one, else a local cluster.
    """
    # Inside a partial, Dask does not search an item for keys and tasks of its own.
    calls = [partial(function, item) for item in items]
    if not calls:
        return []
    with connect(client=client) as client:
        futures = client.map(on_one_thread, calls, pure=False)
        try:
            reported_s = time.monotonic()
            for count, future in enumerate(as_completed(futures, loop=client.loop), 1):
                if future.status == "error":
                    break
                if time.monotonic() - reported_s > _REPORT_EVERY_S or count == len(futures):
                    print(f"scored {count:,} of {len(futures):,}", file=sys.stderr, flush=True)
                    reported_s = time.monotonic()
            return list(client.gather(futures))
        finally:
            for future in futures:
                future.release()
