"""Real servers on loopback, for the local stack and for the tests."""

import json
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import s3fs

from flows.runtime import PRIVACY

HOST = "127.0.0.1"
_STARTUP_SECONDS = 180


def tool(name: str) -> str:
    """A program that was installed beside this Python."""
    found = shutil.which(name, path=os.path.dirname(sys.executable)) or shutil.which(name)
    if not found:
        raise SystemExit(f"{name} is not installed. Run `make install`.")
    return found


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in sockets]


def answers(url: str) -> bool:
    try:
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=2).close()
    except urllib.error.HTTPError as error:
        return error.code < 500
    except OSError:
        return False
    return True


@contextmanager
def background(
    command: Sequence[str],
    log: Path,
    ready: Callable[[], bool] = lambda: True,
    environment: Mapping[str, str] | None = None,
    grace: float = 8,
) -> Iterator[subprocess.Popen[bytes]]:
    """A program that is ended on the way out, with all its children."""
    log.parent.mkdir(parents=True, exist_ok=True)
    with log.open("ab") as output:
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env={**os.environ, **PRIVACY, **(environment or {})},
            start_new_session=True,
        )
    try:
        deadline = time.monotonic() + _STARTUP_SECONDS
        while not ready():
            if process.poll() is not None or time.monotonic() > deadline:
                tail = log.read_text(errors="replace")[-1500:]
                raise RuntimeError(f"{command[0]} did not start. The end of {log}:\n{tail}")
            time.sleep(0.2)
        yield process
    finally:
        with suppress(ProcessLookupError, subprocess.TimeoutExpired):
            os.killpg(process.pid, signal.SIGTERM)
            process.wait(grace)
        with suppress(ProcessLookupError, PermissionError):  # a worker may outlive SIGTERM
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@contextmanager
def serving(handler: type[BaseHTTPRequestHandler]) -> Iterator[str]:
    """A web server on a thread of this process. Yields its address."""

    class Server(ThreadingHTTPServer):
        request_queue_size = 128

    with Server((HOST, 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield f"http://{HOST}:{server.server_port}"
        finally:
            server.shutdown()


@contextmanager
def prefect_server(folder: Path, port: int | None = None) -> Iterator[str]:
    """Yields the API's address."""
    port = port or free_ports(1)[0]
    url = f"http://{HOST}:{port}/api"
    command = [tool("prefect"), "server", "start", "--host", HOST, "--port", str(port)]
    environment = {
        "PREFECT_HOME": str(folder / "prefect"),
        "PREFECT_API_URL": url,
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(folder / "prefect" / "ui"),
        "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
    }
    with background(command, folder / "prefect.log", lambda: answers(f"{url}/health"), environment):
        yield url


@contextmanager
def s3_server(
    folder: Path,
    port: int | None = None,
    others: Sequence[dict[str, object]] = (),
    grace: float = 8,
) -> Iterator[dict[str, str]]:
    """SeaweedFS with a bucket `cpd`. Yields the AWS variables that reach it.

    `others` are further identities, in SeaweedFS's own form.
    """
    key, secret = "cpd-local", secrets.token_hex(16)
    owner = {
        "name": key,
        "credentials": [{"accessKey": key, "secretKey": secret}],
        "actions": ["Admin", "Read", "Write", "List", "Tagging"],
    }
    data, config = folder / "seaweedfs", folder / "seaweedfs.json"
    data.mkdir(parents=True, exist_ok=True)
    config.touch(0o600)
    config.write_text(json.dumps({"identities": [owner, *others]}))

    # The master's address is part of its stored state, so a folder keeps its inner ports.
    names = [f"{p}.port{k}" for p in ("s3", "master", "volume", "filer") for k in ("", ".grpc")]
    remembered = folder / "seaweedfs-ports.json"
    if not remembered.exists():
        remembered.write_text(json.dumps(dict(zip(names, free_ports(len(names)), strict=True))))
    ports = json.loads(remembered.read_text()) | ({"s3.port": port} if port else {})
    command = [
        *(tool("weed"), "server", "-s3", f"-ip={HOST}", f"-ip.bind={HOST}", f"-dir={data}"),
        *("-master.telemetry=false", "-master.volumeSizeLimitMB=256", "-volume.max=200"),
        *("-volume.minFreeSpace=200MiB", "-volume.preStopSeconds=0", f"-s3.config={config}"),
        *("-s3.port.iceberg=0", "-s3.port.lance=0"),
        *(f"-{name}={number}" for name, number in ports.items()),
    ]
    endpoint = f"http://{HOST}:{ports['s3.port']}"

    def takes_writes() -> bool:
        if not answers(endpoint):
            return False
        fs = s3fs.S3FileSystem(
            key=key, secret=secret, endpoint_url=endpoint, skip_instance_cache=True
        )
        with suppress(OSError):
            fs.makedirs("cpd", exist_ok=True)
            fs.pipe_file("cpd/.ready", b"ready")
            fs.rm_file("cpd/.ready")
            return True
        return False

    with background(command, folder / "seaweedfs.log", takes_writes, grace=grace):
        yield {
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_ACCESS_KEY_ID": key,
            "AWS_SECRET_ACCESS_KEY": secret,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }
