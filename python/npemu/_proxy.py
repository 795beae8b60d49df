"""A running `npemu proxy`."""

from __future__ import annotations

import os
import select
import signal
import subprocess
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from . import _stats
from ._program import NpemuError, executable
from ._stats import Stats

if TYPE_CHECKING:
    from typing_extensions import Self

Service = int | str | tuple[str, int] | tuple[str, int, int, int]
Value = str | int | float | bool

_PATIENCE = 30.0
"""The seconds that npemu may take over anything."""

_POOL = "4GB"
"""It takes memory only as it is used, and lets a test raise the delay to 10 s."""

# npemu lasts as long as this command, and the command as long as our end of its input. So npemu
# ends even if this process is killed. It takes being stopped well, so the exit status is npemu's.
_LIFELINE = [
    "/bin/sh",
    "-c",
    'trap "exit 0" TERM; echo "$NPEMU_PROXY $NPEMU_CONTROL"; read -r line',
]


class FidelityWarning(UserWarning):
    """The emulator did not keep to its settings, so the link was not the one asked for."""


class Proxy:
    """A local port that leads to `service` through an emulated link.

    `service` is a port on this machine, "host:port" or a socket's address. `settings` and `keys`
    are as for `set`, and `options` are further arguments for `npemu proxy`.

    As a context manager it is closed at the end, and warns of a bad verdict.
    """

    host: str
    port: int

    def __init__(
        self,
        service: Service,
        *settings: str,
        udp: bool = False,
        options: Sequence[str | os.PathLike[str]] = (),
        **keys: Value,
    ) -> None:
        self._program = executable()
        self._last: Stats | None = None
        forward = f"0:{_endpoint(service)}{'/udp' if udp else ''}"
        changes = [f"--set={setting}" for setting in _settings(settings, {"pool": _POOL, **keys})]
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (it lasts until `close`)
        self._closing_log = ""
        self._process = subprocess.Popen(
            [self._program, "proxy", forward, *changes, *options, "--", *_LIFELINE],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            start_new_session=True,
        )
        try:
            address, self._control = self._await_ready().split(" ", 1)
        except BaseException:
            self._end(0)
            raise
        self.host, port = address.rsplit(":", 1)
        self.port = int(port)

    @property
    def address(self) -> tuple[str, int]:
        """Where clients are to connect."""
        return self.host, self.port

    @property
    def url(self) -> str:
        """The same for HTTP, without a slash at the end."""
        return f"http://{self.host}:{self.port}"

    @property
    def pid(self) -> int:
        """npemu's process."""
        return self._process.pid

    @property
    def log(self) -> str:
        """What npemu has said: the link as understood, the seed, and any warnings."""
        if self._log.closed:
            return self._closing_log
        # Not `read`, which would move the offset at which npemu writes.
        return os.pread(self._log.fileno(), 1 << 20, 0).decode(errors="replace")

    def set(self, *settings: str, cloud: str | None = None, **keys: Value) -> None:
        """Changes the link, all or nothing, and returns once that is in force.

        Give keys as in `set(delay="20ms")`, or as in `set("b_to_a.rate=1mbit")`.
        """
        self.ctl("set", *([cloud] if cloud else []), *_settings(settings, keys))

    @contextmanager
    def outage(self, cloud: str | None = None) -> Iterator[None]:
        """Drops every packet, both ways, until the block ends."""
        self.set(cloud=cloud, down=True)
        try:
            yield
        finally:
            if self._process.poll() is None:
                self.set(cloud=cloud, down=False)

    def stats(self) -> Stats:
        """The totals now, or the last ones once it is closed."""
        return self._last or _stats.parse(self.ctl("stats", "--json"))

    def ctl(self, *arguments: str | os.PathLike[str]) -> str:
        """Runs `npemu ctl` on this proxy and returns its output. Its warnings become Python's."""
        if self._process.poll() is not None:
            raise NpemuError(f"npemu has ended (status {self._process.returncode}):\n{self.log}")
        command = [self._program, "ctl", "--control", self._control, *arguments]
        try:
            done = subprocess.run(
                command, check=False, capture_output=True, text=True, timeout=_PATIENCE
            )
        except subprocess.TimeoutExpired:
            raise NpemuError(f"npemu has not answered for {_PATIENCE:g} s") from None
        if done.returncode != 0:
            raise NpemuError(done.stderr.strip().removeprefix("error: "))
        for line in done.stderr.splitlines():
            if line.startswith("warning: "):
                warnings.warn(f"npemu: {line.removeprefix('warning: ')}", stacklevel=3)
        return done.stdout

    def close(self) -> None:
        """Ends npemu, which resets open connections. Raises `NpemuError` if it failed."""
        if self._log.closed:
            return
        try:
            self._last = _stats.parse(self.ctl("stop", "--now", "--json"))
        finally:
            self._end(_PATIENCE if self._last else 0)
        if self._process.returncode != 0:
            why = self.log.rpartition("error: ")[2].strip()
            raise NpemuError(f"npemu ended with status {self._process.returncode}: {why}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
        if self._last and self._last.fidelity.grade == "bad":
            warnings.warn(f"npemu: {self._last.fidelity}", FidelityWarning, stacklevel=2)

    def _await_ready(self) -> str:
        output = self._process.stdout
        assert output is not None
        # Not `select`, which fails on the descriptors of a test with many connections.
        poll = select.poll()
        poll.register(output, select.POLLIN)
        if not poll.poll(_PATIENCE * 1000):
            raise NpemuError(f"npemu has not started in {_PATIENCE:g} s:\n{self.log}")
        line = os.fsdecode(output.readline()).rstrip("\n")
        if not line:
            raise NpemuError(self.log.rpartition("error: ")[2].strip())
        return line

    def _end(self, patience: float) -> None:
        # Leaving the block closes the pipes and reaps the process.
        with self._process as process:
            try:
                process.wait(patience)
            except subprocess.TimeoutExpired:
                pass
            finally:
                if process.returncode is None:
                    os.killpg(process.pid, signal.SIGKILL)
                self._closing_log = self.log
                self._log.close()


def _endpoint(service: Service) -> str:
    if isinstance(service, int):
        return f"localhost:{service}"
    if isinstance(service, str):
        return service
    host, port = service[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _settings(settings: Sequence[str], keys: Mapping[str, Value]) -> list[str]:
    def text(value: Value) -> str:
        return str(value).lower() if isinstance(value, bool) else str(value)

    # A dotted setting refines what a plain key has set.
    return [*(f"{key}={text(value)}" for key, value in keys.items()), *settings]
