"""The package, from the installed wheel. Of times, only lower bounds are checked."""

import os
import signal
import socket
import sys
import time
from pathlib import Path

import pytest

import npemu
from npemu.plugin import ProxyFactory

# A loaded machine earns bad verdicts.
pytestmark = pytest.mark.filterwarnings("ignore::npemu.FidelityWarning")


def test_the_program_is_the_wheels_even_off_the_path(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.delenv("NPEMU", raising=False)
    monkeypatch.setenv("PATH", "")
    assert npemu.executable() == Path(sys.prefix, "bin/npemu").resolve()
    monkeypatch.setenv("NPEMU", "/missing/npemu")
    with pytest.raises(npemu.NpemuError, match="cannot find /missing/npemu"):
        npemu.executable()


def test_the_link_changes_and_goes_down_under_an_open_connection(
    npemu_proxy: ProxyFactory, service: socket.socket
) -> None:
    link = npemu_proxy(service.getsockname()[1], delay="1ms")
    with socket.create_connection(link.address) as client, service.accept()[0] as server:
        link.set("a_to_b.delay=200ms", delay="2ms")
        began = time.monotonic()
        client.sendall(b"a")
        assert server.recv(1) == b"a"
        assert time.monotonic() - began >= 0.2

        server.settimeout(0.5)
        with link.outage():
            client.sendall(b"b")
            with pytest.raises(TimeoutError):
                server.recv(1)
        server.settimeout(60)
        assert server.recv(1) == b"b"
    assert link.stats().a_to_b.dropped["outage"] > 0


def test_the_statistics_count_udp_loss_and_outlast_the_proxy(npemu_proxy: ProxyFactory) -> None:
    with (
        socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as server,
        socket.socket(type=socket.SOCK_DGRAM) as client,
    ):
        server.bind(("::1", 0))
        server.settimeout(60)
        link = npemu_proxy(server.getsockname(), "loss.every=2", udp=True)
        for number in range(1, 6):
            client.sendto(bytes([number]), link.address)
        assert [server.recv(1)[0] for _ in range(3)] == [1, 3, 5]
    link.close()
    traffic = link.stats().a_to_b
    # Ethernet, IPv4 and UDP headers, and the byte.
    assert traffic.received == npemu.Tally(packets=5, bytes=5 * 43)
    assert (traffic.sent.packets, traffic.dropped["loss"], traffic.in_flight) == (3, 2, 0)
    assert link.stats().raw["clouds"][0]["name"] == "wan"


def test_profiles_seeds_and_files_are_taken(
    npemu_proxy: ProxyFactory, service: socket.socket, tmp_path: Path
) -> None:
    port = service.getsockname()[1]
    assert "seed = 7" in npemu_proxy(f"localhost:{port}", profile="lte", seed=7).ctl("show")
    file = tmp_path / "two.toml"
    file.write_text('[[cloud]]\nname = "one"\n[[cloud]]\nname = "two"\n')
    link = npemu_proxy(port, options=["-c", file])
    with link.outage("two"):
        assert "down = true" in link.ctl("show").partition('"two"')[2]
    assert "down = true" not in link.ctl("show")


def test_the_delay_can_rise_to_ten_seconds_and_npemus_warnings_are_pythons(
    npemu_proxy: ProxyFactory, service: socket.socket
) -> None:
    link = npemu_proxy(service.getsockname())
    with pytest.warns(UserWarning, match="npemu: small frames"):
        link.set(delay="10s")
    assert '"10s"' in link.ctl("show")


def test_a_bad_setting_raises_npemus_own_message(
    npemu_proxy: ProxyFactory, service: socket.socket
) -> None:
    with pytest.raises(npemu.NpemuError, match="`delay`"):
        npemu_proxy(service.getsockname(), dealy="1ms")
    link = npemu_proxy(service.getsockname(), delay="1ms")
    with pytest.raises(npemu.NpemuError, match="rate=fast"):
        link.set(delay="7ms", rate="fast")
    assert "7ms" not in link.ctl("show")


def test_a_proxy_that_died_is_an_error(service: socket.socket) -> None:
    link = npemu.Proxy(service.getsockname())
    os.kill(link.pid, signal.SIGKILL)
    os.waitid(os.P_PID, link.pid, os.WEXITED | os.WNOWAIT)
    with pytest.raises(npemu.NpemuError, match=r"has ended \(status -9\)"):
        link.close()


def test_a_proxy_that_hangs_is_killed(
    service: socket.socket, monkeypatch: pytest.MonkeyPatch
) -> None:
    link = npemu.Proxy(service.getsockname())
    monkeypatch.setattr("npemu._proxy._PATIENCE", 0.2)
    os.kill(link.pid, signal.SIGSTOP)
    with pytest.raises(npemu.NpemuError, match="has not answered"):
        link.close()
    assert not Path(f"/proc/{link.pid}").exists()


def test_a_report_is_whole_once_the_link_is_closed(service: socket.socket, tmp_path: Path) -> None:
    report = tmp_path / "link.html"
    with (
        npemu.Proxy(service.getsockname(), rate="8mbit", options=["--report", report]) as link,
        socket.create_connection(link.address) as client,
        service.accept()[0] as server,
    ):
        client.sendall(b"a")
        assert server.recv(1) == b"a"
    page = report.read_text()
    assert "<svg" in page
    assert page.rstrip().endswith("</html>")


def test_a_failure_at_the_end_is_raised(service: socket.socket) -> None:
    link = npemu.Proxy(service.getsockname(), options=["--report", "/dev/full"])
    with pytest.raises(npemu.NpemuError, match="status 1: cannot write /dev/full"):
        link.close()
