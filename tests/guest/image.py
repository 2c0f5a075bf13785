"""The guest's root images, bundles and disk. No ARM code runs on the host."""

# ruff: noqa: SIM905

import os
import shutil
import subprocess
from pathlib import Path

from rig.broker import Authority
from rig.rauc import pack

HERE = Path(__file__).parent
UNITS = HERE.parents[1] / "systemd"
COMPATIBLE = "meterhub-guest"

MIB = 1 << 20
BOOT_SIZE, SLOT_SIZE, DATA_SIZE = 7 * MIB, 96 * MIB, 256 * MIB
SLOT_START = {"A": 8 * MIB, "B": 8 * MIB + SLOT_SIZE}
DATA_START = 8 * MIB + 2 * SLOT_SIZE
# Random bytes at the end of each root image, by which a half-written slot is told from a whole one.
TRAILER = 4096

PACKAGES = """base-files base-passwd busybox-static coreutils dash dbus e2fsprogs grep libc-bin libgcc-s1
    libubootenv-tool linux-image-armmp mount rauc rauc-service sed systemd systemd-sysv tzdata udev
    util-linux""".split()
DRIVERS = """virtio_mmio virtio_blk virtio_net crc32c_generic ext4 loop squashfs dm-verity
    xhci-pci sd_mod usb-storage""".split()
BALLAST = """boot/* bin/busybox lib/modules lib/udev/hwdb.d usr/lib/linux-image-* usr/lib/*/gconv
    usr/lib/*/*perl* usr/bin/perl* usr/share/perl* usr/share/doc usr/share/info usr/share/locale
    usr/share/man usr/share/zoneinfo/right var/*""".split()

# What a board's maker adds to the files of systemd/.
FILES = {
    "etc/hostname": "guest\n",
    "etc/machine-id": "0123456789abcdef0123456789abcdef\n",
    "etc/fw_env.config": "/dev/vda 0x80000 0x4000\n",
    "etc/fstab": """\
tmpfs /tmp tmpfs mode=1777 0 0
tmpfs /var tmpfs mode=755 0 0
/dev/vda4 /data ext4 noatime 0 2
/data/meterhub /var/lib/meterhub none bind 0 0
""",
    "etc/rauc/system.conf": f"""\
[system]
compatible={COMPATIBLE}
bootloader=uboot
bundle-formats=verity
data-directory=/data/rauc
mountprefix=/run/rauc
[keyring]
path=/etc/rauc/keyring.pem
[slot.rootfs.0]
device=/dev/vda2
type=ext4
bootname=A
[slot.rootfs.1]
device=/dev/vda3
type=ext4
bootname=B
""",
    "etc/systemd/journald.conf.d/console.conf": "[Journal]\nForwardToConsole=yes\n",
    "etc/systemd/system/test-shell.service": """\
[Unit]
Description=A shell for the test on the second serial port
[Service]
ExecStart=sh -c 'stty raw -echo; echo test shell listens >/dev/console; cat | sh'
TTYPath=/dev/ttyS1
StandardInput=tty
[Install]
WantedBy=multi-user.target
""",
}
# For an image whose daemon cannot start. Only the length of the rescue timer differs from a product's.
BROKEN = {
    "usr/bin/meterhub": "#!/bin/sh\nexit 1\n",
    "etc/systemd/system/meterhub-rescue.timer.d/soon.conf": "[Timer]\nOnBootSec=\nOnActiveSec=20s\n",
}
# Each process costs an emulated boot half a second, so these are left out, and only those are kept.
MASKED = """getty.target dev-hugepages.mount dev-mqueue.mount kmod-static-nodes.service modprobe@.service
    sys-kernel-debug.mount sys-kernel-tracing.mount systemd-firstboot.service systemd-journal-flush.service
    systemd-modules-load.service systemd-random-seed.service systemd-update-utmp.service
    systemd-update-utmp-runlevel.service systemd-user-sessions.service""".split()
KEPT = {
    "lib/systemd/system-generators": ["systemd-fstab-generator"],
    "lib/udev/rules.d": ["50-udev-default.rules", "60-persistent-storage.rules", "99-systemd.rules"],
}


def run(*command: object, input: bytes | None = None, cwd: Path | None = None) -> bytes:
    done = subprocess.run([str(word) for word in command], input=input, cwd=cwd, capture_output=True)
    if done.returncode != 0:
        raise ChildProcessError(f"{command[0]}: {done.stderr.decode(errors='replace')[-2000:]}")
    return done.stdout


def write(root: Path, files: dict[str, str]) -> None:
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


def make_ext4(content: Path, image: Path, size: int, offset: int = 0) -> None:
    run("mke2fs", "-qF", "-t", "ext4", "-E", f"offset={offset}", "-d", content, image, f"{size // 1024}k")


def fetch_debian(debian: Path) -> None:
    """Unpack Debian for armhf, from the host's own Debian sources, unless an earlier run has."""
    if debian.exists():
        return
    partial = debian.with_suffix(".partial")
    shutil.rmtree(partial, ignore_errors=True)
    sources = Path("/etc/apt/sources.list.d/debian.sources")
    options = ["--variant=extract", "--arch=armhf", "--skip=check/qemu", f"--include={','.join(PACKAGES)}"]
    run("mmdebstrap", *options, "bookworm", partial, *([sources] if sources.exists() else []))
    partial.rename(debian)


class Firmware:
    """One root file system, from which each version's image is made."""

    def __init__(self, debian: Path, work: Path, binary: Path, config: Path, password: str) -> None:
        self.work, self.root = work, work / "root"
        self.signer = Authority(work, "maker")
        root = self.root
        run("cp", "-a", debian, root)
        self._make_initramfs()
        [kernel] = root.glob("boot/vmlinuz-*")
        kernel.rename(work / "zImage")
        run("rm", "-rf", *(path for pattern in BALLAST for path in root.glob(pattern)))
        for directory, names in KEPT.items():
            run("rm", *(path for path in (root / directory).iterdir() if path.name not in names))
        for name in ("zImage", "initrd"):
            (work / name).rename(root / "boot" / name)

        write(root, FILES | {"etc/meterhub/meterhub.toml": config.read_text()})
        write(root, {"etc/credstore/meter-password": password})
        (root / "etc/credstore").chmod(0o700)
        for name in ("data", "srv"):
            (root / name).mkdir()
        shutil.copy(self.signer.certificate, root / "etc/rauc/keyring.pem")
        shutil.copy(binary, root / "usr/bin/meterhub")
        run(UNITS / "install", root, "--with-upgrades")

        # The packages' own scripts have not run, and a read-only root cannot catch up at boot.
        for name in ("passwd", "group"):
            shutil.copy(root / f"usr/share/base-passwd/{name}.master", root / "etc" / name)
        run("systemd-sysusers", f"--root={root}")
        run("systemd-tmpfiles", f"--root={root}", "--create", "--prefix=/etc")
        systemctl = ["systemctl", f"--root={root}"]
        run(*systemctl, "enable", "meterhub.service", "meterhub-rescue.timer", "test-shell.service")
        run(*systemctl, "mask", *MASKED)

    def _make_initramfs(self) -> None:
        tree = self.work / "initramfs"
        for name in ("dev", "proc", "root", "modules"):
            (tree / name).mkdir(parents=True)
        shutil.copy(HERE / "init", tree)
        shutil.copy(self.root / "bin/busybox", tree)
        [release] = os.listdir(self.root / "lib/modules")
        run("depmod", "-b", self.root, release)
        plan = run("modprobe", "-d", self.root, "-S", release, "--show-depends", "--all", *DRIVERS).decode()
        modules = dict.fromkeys(line.split()[1] for line in plan.splitlines() if line.startswith("insmod"))
        for place, module in enumerate(modules):
            shutil.copy(module, tree / f"modules/{place:02}-{Path(module).name}")
        names = "\n".join(str(path.relative_to(tree)) for path in sorted(tree.rglob("*")))
        (self.work / "initrd").write_bytes(run("cpio", "-o", "-H", "newc", input=names.encode(), cwd=tree))

    def image(self, version: str, broken: bool = False, binary: Path | None = None) -> Path:
        """`binary` takes the place of the daemon under test."""
        tree, image = self.work / "tree", self.work / f"root-{version}.ext4"
        run("cp", "-a", self.root, tree)
        release = f'ID=debian\nPRETTY_NAME="meterhub guest {version}"\nIMAGE_VERSION={version}\n'
        write(tree, {"usr/lib/os-release": release} | (BROKEN if broken else {}))
        if binary:
            shutil.copy(binary, tree / "usr/bin/meterhub")
        image.unlink(missing_ok=True)
        make_ext4(tree, image, SLOT_SIZE - TRAILER)
        with image.open("ab") as file:
            file.write(os.urandom(TRAILER))
        shutil.rmtree(tree)
        return image

    def bundle(self, version: str, broken: bool = False, binary: Path | None = None) -> tuple[Path, Path]:
        """A bundle, and the image in it."""
        image, bundle = self.image(version, broken, binary), self.work / f"{version}.raucb"
        pack(image, bundle, self.signer, COMPATIBLE, version, "verity")
        return bundle, image

    def disk(self, version: str, binary: Path | None) -> Path:
        """The boot script, this version in slot A, an empty slot B, and the data partition."""
        disk, boot, data = self.work / "disk.img", self.work / "boot", self.work / "data"
        for directory in (boot, data / "meterhub", data / "rauc"):
            directory.mkdir(parents=True)
        run("mkimage", "-A", "arm", "-T", "script", "-C", "none", "-d", HERE / "boot.cmd", boot / "boot.scr")
        with disk.open("wb") as file:
            file.truncate(DATA_START + DATA_SIZE)
            file.seek(SLOT_START["A"])
            file.write(self.image(version, binary=binary).read_bytes())
        parts = [(MIB, BOOT_SIZE), *((at, SLOT_SIZE) for at in SLOT_START.values()), (DATA_START, DATA_SIZE)]
        table = "".join(f"{start // 512},{size // 512}\n" for start, size in parts)
        run("sfdisk", disk, input=table.encode())
        make_ext4(boot, disk, BOOT_SIZE, MIB)
        make_ext4(data, disk, DATA_SIZE, DATA_START)
        return disk

    def stick(self, bundle: Path) -> Path:
        content, stick = self.work / "stick", self.work / "stick.img"
        content.mkdir()
        shutil.copy(bundle, content)
        make_ext4(content, stick, SLOT_SIZE)
        return stick
