"""The systemd files and the Debian package, as far as they can be tried without booting them."""

import hashlib
import json
import os
import shlex
import subprocess
from pathlib import Path

import pytest

from rig.process import PATIENCE
from rig.records import assert_same
from rig.unit import Unit

ROOT = Path(__file__).parents[2]
SYSTEMD = ROOT / "systemd"


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, **options)


def output(*command, **options):
    outcome = run(*command, **options)
    assert outcome.returncode == 0, outcome.stdout + outcome.stderr
    return outcome.stdout


@pytest.fixture
def script(tmp_path):
    """Runs one of the box's scripts, and gives its exit code and the calls that it made."""
    mocks, calls = tmp_path / "bin", tmp_path / "calls"
    mocks.mkdir()

    def call(name, *arguments, failing=()):
        calls.write_text("")
        for program in ("rauc", "systemctl", "meterhub"):
            record = f'(IFS="|"; echo "{program}|$*") >>{shlex.quote(str(calls))}'
            (mocks / program).write_text(f"#!/bin/sh\n{record}\nexit {int(program in failing)}\n")
            (mocks / program).chmod(0o755)
        outcome = run(SYSTEMD / name, *arguments, env={"PATH": f"{mocks}:{os.environ['PATH']}"})
        return outcome.returncode, [line.split("|") for line in calls.read_text().splitlines()]

    return call


def test_the_service_is_exposed_2_0_or_less():
    output("systemd-analyze", "security", "--offline=true", "--threshold=20", SYSTEMD / "meterhub.service")


def test_systemd_understands_every_unit(tmp_path, binary):
    output(SYSTEMD / "install", tmp_path, "--with-upgrades")
    units = list((tmp_path / "usr/lib/systemd/system").iterdir())
    for path in units:
        text = path.read_text().replace("/usr/bin/meterhub", str(binary))
        path.write_text(text.replace("/usr/libexec", f"{tmp_path}/usr/libexec"))
    outcome = run("systemd-analyze", "verify", "--man=false", *units)
    # An unknown key is only a warning.
    assert (outcome.returncode, [it for it in outcome.stderr.splitlines() if "meterhub" in it]) == (0, [])


LEAVE = [["rauc", "status", "mark-bad", "booted"], ["systemctl", "reboot"]]


@pytest.mark.parametrize(
    ("old_slot", "kernel", "failing", "expected"),
    [
        (None, "ro rauc.slot=B", (), (0, [])),
        ("A", "ro rauc.slot=A quiet", (), (0, [])),
        ("A", "ro rauc.slot=B", (), (0, LEAVE)),
        ("A", "rauc.slot=B ro", ("rauc",), (0, LEAVE)),
        ("A", "ro", (), (1, [])),
    ],
)
def test_the_rescue_leaves_only_a_slot_on_trial(script, tmp_path, old_slot, kernel, failing, expected):
    (tmp_path / "cmdline").write_text(kernel + "\n")
    (tmp_path / "upgrade").mkdir()
    if old_slot:
        (tmp_path / "upgrade/on-trial").write_text(old_slot)
    assert script("rescue", tmp_path, tmp_path / "cmdline", failing=failing) == expected


def test_a_stick_keeps_its_id_until_the_bundle_is_changed_or_renamed(script, tmp_path):
    def submit(name, content):
        bundle = tmp_path / name
        bundle.write_bytes(content)
        code, [[*words, id, command]] = script("usb-upgrade", tmp_path)
        bundle.unlink()
        assert (code, words) == (0, ["meterhub", "command", "--id"])
        digest = hashlib.sha256(content).hexdigest()
        assert json.loads(command) == {"op": "upgrade", "file": str(bundle), "sha256": digest}
        return id

    first = submit("box 2.raucb", b"2")
    assert submit("box 2.raucb", b"2") == first
    assert first not in (submit("box 2.raucb", b"3"), submit("again.raucb", b"2"))


@pytest.mark.parametrize(("names", "code"), [([], 0), (["a.raucb", "b.raucb"], 1), (['a".raucb'], 1)])
def test_any_other_stick_installs_nothing(script, tmp_path, names, code):
    for name in names:
        (tmp_path / name).touch()
    assert script("usb-upgrade", tmp_path) == (code, [])


@pytest.mark.skipif(os.getuid() != 0, reason="only root can call as other users")
def test_the_bus_policy_keeps_other_users_off_rauc(processes, tmp_path):
    # `daemon` stands in for the service's user, which this machine need not have.
    ours = tmp_path / "ours.conf"
    ours.write_text((SYSTEMD / "meterhub-rauc.conf").read_text().replace('"meterhub"', '"daemon"'))
    address = f"unix:abstract=meterhub-policy-{os.getpid()}"
    (tmp_path / "bus.conf").write_text(
        f"""<busconfig><listen>{address}</listen>
        <policy context="default">
          <allow user="*"/><allow send_destination="*"/><allow receive_sender="*"/>
        </policy>
        <include>/usr/share/dbus-1/system.d/de.pengutronix.rauc.conf</include>
        <include>{ours}</include></busconfig>"""
    )
    bus = processes.start("dbus", ["dbus-daemon", f"--config-file={tmp_path}/bus.conf", "--print-address"])
    bus.until("its address", bus.stdout.read_text)
    # The layer's configuration, which RAUC has to accept for this to pass.
    system = (ROOT / "yocto-layer/recipes-core/rauc/files/system.conf").read_text()
    system = system.replace("@PARTITION@", f"{tmp_path}/p").replace("/data/", f"{tmp_path}/")
    (tmp_path / "system.conf").write_text(system.replace("@COMPATIBLE@", "the-board"))
    service = ["rauc", "service", "--conf", tmp_path / "system.conf", "--override-boot-slot=A"]
    rauc = processes.start("rauc", service, environment={"DBUS_SYSTEM_BUS_ADDRESS": address})

    def ask(user):
        call = ["--dest=de.pengutronix.rauc", "/", "org.freedesktop.DBus.Properties.Get"]
        call += ["string:de.pengutronix.rauc.Installer", "string:Compatible"]
        return run("dbus-send", f"--bus={address}", "--print-reply", *call, user=user)

    rauc.until("an answer to root", lambda: "the-board" in ask("root").stdout)
    assert "the-board" in ask("daemon").stdout
    assert "AccessDenied" in ask("nobody").stderr


def test_the_debian_package_is_whole_and_collects(binary, processes, start_meters, tmp_path):
    if (architecture := output("dpkg", "--print-architecture").strip()) != "amd64":
        pytest.skip(f"there is no package for {architecture}")
    build = [ROOT / "packaging/build-deb", "amd64", binary]
    package = output(*build, env={**os.environ, "DEB_DIR": str(tmp_path)}).strip()
    output("dpkg-deb", "--extract", package, tmp_path / "root")
    usr = tmp_path / "root/usr"
    for path in (
        "lib/systemd/system/meterhub.service",
        "lib/sysusers.d/meterhub.conf",
        "share/man/man1/meterhub.1.gz",
        "share/man/man1/meterhub-export.1.gz",
        "share/fish/vendor_completions.d/meterhub.fish",
        "share/zsh/vendor-completions/_meterhub",
    ):
        assert (usr / path).stat().st_size > 0
    complete = (
        '. "$0"; COMP_WORDS=(meterhub sc) COMP_CWORD=1; _meterhub meterhub sc meterhub; echo $COMPREPLY'
    )
    assert output("bash", "-c", complete, usr / "share/bash-completion/completions/meterhub.bash") == "scan\n"
    output(usr / "bin/meterhub", "-c", usr / "share/meterhub/example.toml", "check")

    unit, meters = Unit(usr / "bin/meterhub", processes), start_meters()
    unit.configure(meters.tables())
    unit.collect()
    assert_same(unit.stored(), meters.truth())
