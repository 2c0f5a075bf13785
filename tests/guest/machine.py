"""QEMU, and the ways to look into it."""

import re
import socket
from pathlib import Path

from rig import process
from rig.process import Process, Processes

from .image import SLOT_SIZE, SLOT_START, TRAILER

# Where the guest finds the forwarded ports. It can reach nothing else.
HOST = "10.0.2.100"


class Machine:
    qemu: Process

    def __init__(self, processes: Processes, disk: Path, meter_port: int, forwarded: list[int]) -> None:
        self.processes, self.disk = processes, disk
        self.console = processes.directory / "console.log"
        self.console.touch()
        forwards = [f"guestfwd=tcp:{HOST}:{port}-cmd:socat - TCP:127.0.0.1:{port}" for port in forwarded]
        self.options = [
            # The kernel has no LPAE.
            ("-machine", "virt,highmem=off"),
            ("-cpu", "cortex-a15"),
            ("-m", "256"),
            ("-display", "none"),
            ("-bios", "/usr/lib/u-boot/qemu_arm/u-boot.bin"),
            ("-monitor", "unix:monitor,server=on,wait=off"),
            ("-chardev", f"file,id=console,path={self.console.name},append=on"),
            ("-serial", "chardev:console"),
            ("-drive", f"if=none,id=disk,format=raw,file={disk}"),
            ("-device", "virtio-blk-device,drive=disk"),
            ("-netdev", ",".join(["user,id=net,restrict=on,ipv6=off", *forwards])),
            ("-device", "virtio-net-device,netdev=net"),
            ("-chardev", f"socket,id=meters,host=127.0.0.1,port={meter_port},nodelay=on,reconnect=1"),
            ("-device", "pci-serial,chardev=meters"),
            ("-chardev", "socket,id=shell,path=shell,server=on,wait=off"),
            ("-device", "pci-serial,chardev=shell"),
            ("-device", "qemu-xhci"),
        ]

    def power_on(self) -> None:
        command = ["qemu-system-arm", *(word for option in self.options for word in option)]
        self.qemu = self.processes.start("qemu", command, cwd=self.processes.directory)

    def boots(self) -> list[str]:
        """The slot of each boot so far."""
        return re.findall(r"^Booting slot (\w)", self.console.read_text(errors="replace"), re.MULTILINE)

    def _connect(self, name: str) -> socket.socket:
        connection = socket.socket(socket.AF_UNIX)
        connection.settimeout(process.PATIENCE)
        connection.connect(str(self.processes.directory / name))
        return connection

    def await_boot(self, count: int) -> None:
        """Wait until the guest has booted `count` times, and its shell listens."""

        def up() -> bool:
            boots = self.console.read_text(errors="replace").split("Booting slot ")[1:]
            return len(boots) >= count and "test shell listens" in boots[-1]

        self.qemu.until(f"boot {count}", up, 0.5)

    def shell(self, command: str) -> str:
        """The output of a command that must succeed in the guest, as root."""
        self.await_boot(1)
        with self._connect("shell") as line:
            line.sendall(f"({command}) </dev/null 2>&1; printf '\\n[exit %d]\\n' $?\n".encode())
            heard = b""
            while not (end := re.search(rb"\n\[exit (\d+)\]\n", heard)):
                if not (more := line.recv(65536)):
                    raise ConnectionError("QEMU has gone")
                heard += more
        output = heard[: end.start()].decode(errors="replace").strip()
        if end[1] != b"0":
            raise AssertionError(f"`{command}` exited with {int(end[1])}: {output}")
        return output

    def plug_in(self, stick: Path) -> None:
        with self._connect("monitor") as monitor:
            monitor.sendall(f"drive_add 0 if=none,id=stick,format=raw,file={stick}\n".encode())
            monitor.sendall(b"device_add usb-storage,drive=stick\n")
            heard = b""
            while heard.count(b"(qemu)") < 3 and (more := monitor.recv(4096)):
                heard += more

    def holds(self, slot: str, image: Path) -> tuple[bool, bool]:
        """Whether the slot begins as the image does, and whether it ends so."""
        with self.disk.open("rb") as disk, image.open("rb") as wanted:

            def same(offset: int, size: int) -> bool:
                disk.seek(SLOT_START[slot] + offset)
                wanted.seek(offset)
                return disk.read(size) == wanted.read(size)

            # The file system's UUID.
            return same(0x468, 16), same(SLOT_SIZE - TRAILER, TRAILER)
