"""What can be checked of the Yocto layer without bitbake."""

import hashlib
import json
import re
import subprocess
import sys
import tomllib
from importlib.resources import files
from pathlib import Path

import jsonschema
import pytest
import yaml

from rig.process import PATIENCE

ROOT = Path(__file__).parents[2]
LAYER = ROOT / "yocto-layer"


def check_crates(*options):
    command = [sys.executable, LAYER / "update_crates.py", "--check", *options]
    return subprocess.run(command, capture_output=True, text=True)


def test_the_crate_list_matches_the_lock_file():
    outcome = check_crates()
    assert outcome.returncode == 0, outcome.stderr


@pytest.mark.parametrize(
    ("pattern", "replacement", "complaint"),
    [
        ('checksum = "', 'checksum = "0', "does not match"),
        ('source = ".*"', 'source = "git+x"', "cannot fetch"),
    ],
)
def test_a_changed_lock_file_is_noticed(tmp_path, pattern, replacement, complaint):
    lock = tmp_path / "Cargo.lock"
    lock.write_text(re.sub(pattern, replacement, (ROOT / "Cargo.lock").read_text(), count=1))
    outcome = check_crates("--lock", lock)
    assert outcome.returncode == 1
    assert complaint in outcome.stderr


def test_the_recipe_has_the_current_version_and_licence():
    recipe = (LAYER / "recipes-meterhub/meterhub/meterhub_git.bb").read_text()
    version = tomllib.loads((ROOT / "Cargo.toml").read_text())["workspace"]["package"]["version"]
    assert f'PV = "{version}+git"' in recipe
    assert f"md5={hashlib.md5((ROOT / 'LICENSE').read_bytes()).hexdigest()}" in recipe


def test_the_recipes_pass_oelint():
    recipes = [*LAYER.rglob("*.bb"), *LAYER.rglob("*.bbappend"), *LAYER.glob("conf/**/*.conf")]
    command = [sys.executable, "-m", "oelint_adv", "--quiet", "--jobs", "1", *recipes]
    outcome = subprocess.run(command, cwd=LAYER, capture_output=True, text=True, timeout=PATIENCE)
    assert outcome.returncode == 0, outcome.stdout + outcome.stderr


def test_the_kas_file_fits_its_schema_and_the_layer():
    kas = yaml.safe_load((LAYER / "kas.yml").read_text())
    jsonschema.validate(kas, json.loads((files("kas") / "schema-kas.json").read_text()))
    assert (LAYER / f"conf/distro/{kas['distro']}.conf").is_file()
    assert set(kas["target"]) <= {it.stem.split("_")[0] for it in LAYER.rglob("*.bb")}


def test_the_layer_holds_no_private_key():
    assert [it for it in LAYER.rglob("*") if it.is_file() and b"PRIVATE KEY" in it.read_bytes()] == []


@pytest.mark.parametrize(
    ("as_rauc_leaves_it", "boots"),
    [
        ({}, "AA"),
        ({"BOOT_ORDER": "B A", "BOOT_A_LEFT": "9", "BOOT_B_LEFT": "3"}, "BBBA"),
        ({"BOOT_ORDER": "A B", "BOOT_A_LEFT": "0", "BOOT_B_LEFT": "1"}, "BA"),
    ],
    ids=["from the factory", "a new slot that fails", "no attempts left"],
)
def test_u_boot_picks_slots_by_the_script(processes, tmp_path, as_rauc_leaves_it, boots):
    """The slots are empty, so that every attempt fails."""
    script = (LAYER / "recipes-bsp/meterhub-boot-script/files/boot.cmd.in").read_text()
    # This U-Boot cannot write QEMU's flash, so a block of the disk stands in for its environment.
    names = "BOOT_ORDER BOOT_A_LEFT BOOT_B_LEFT"
    save = f"env export -c -s 200 $ramdisk_addr_r {names}; virtio write $ramdisk_addr_r 8 1"
    lines = [f'setenv {name} "{value}"' for name, value in as_rauc_leaves_it.items()]
    lines += ["virtio read $ramdisk_addr_r 8 1", f"env import -c $ramdisk_addr_r 200 {names}"]
    source, boot, disk = tmp_path / "boot.cmd", tmp_path / "boot", tmp_path / "disk"
    source.write_text("\n".join([*lines, script.replace("saveenv", save)]))
    boot.mkdir()
    subprocess.run(
        ["mkimage", "-A", "arm", "-T", "script", "-C", "none", "-d", source, boot / "boot.scr"], check=True
    )
    disk.write_bytes(bytes(8 << 20))
    subprocess.run(["sfdisk", "-q", disk], input=b"1M,4M,L,*\n,1M\n,1M\n", check=True)
    subprocess.run(["mke2fs", "-qF", "-d", boot, "-E", f"offset={1 << 20}", disk, "4M"], check=True)

    machine = ["-M", "virt,highmem=off", "-nic", "none", "-display", "none", "-serial", "stdio"]
    machine += ["-bios", "/usr/lib/u-boot/qemu_arm/u-boot.bin"]
    machine += ["-drive", f"if=none,id=d,format=raw,file={disk}", "-device", "virtio-blk-device,drive=d"]
    qemu = processes.start("u-boot", ["qemu-system-arm", *machine])

    def chosen():
        return "".join(re.findall(r"meterhub: slot (\w)", qemu.stdout.read_text(errors="replace")))

    qemu.until("enough boots", lambda: len(chosen()) >= len(boots), 0.1)
    assert chosen().startswith(boots)
