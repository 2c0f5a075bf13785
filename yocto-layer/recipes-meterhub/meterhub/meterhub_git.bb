SUMMARY = "Data concentrator for DLMS/COSEM meters"
DESCRIPTION = "Polls meters over RS-485, TCP and PLC, keeps their data in SQLite, and delivers it over MQTT."
LICENSE = "Apache-2.0"
LIC_FILES_CHKSUM = "file://LICENSE;md5=3b83ef96387f14655fc854ddc3c6bd57"

PV = "0.2.0+git"

METERHUB_REPOSITORY := "${@os.path.normpath(d.expand('${THISDIR}/../../..'))}"

# The commit that this layer is checked out at, so that the source and the crate list belong together.
SRC_URI = "git://${METERHUB_REPOSITORY};protocol=file;usehead=1;nobranch=1"
# nooelint: oelint.vars.autorev
SRCREV = "${AUTOREV}"

inherit cargo systemd useradd

require ${BPN}-crates.inc

# The class would build and install from `release`, which is not optimised here.
BUILD_MODE = "--profile firmware"
BUILD_DIR = "firmware"
CARGO_BUILD_FLAGS += "--package meterhub --no-default-features"
# Packaging splits off the symbols, and rejects a binary that has none.
export CARGO_PROFILE_FIRMWARE_STRIP = "false"

SYSTEMD_SERVICE:${PN} = "meterhub.service meterhub-rescue.timer"

# Fixed ids, as the files on the data partition outlive every root image.
USERADD_PACKAGES = "${PN}"
GROUPADD_PARAM:${PN} = "--system --gid 870 meterhub"
USERADD_PARAM:${PN} = "--system --uid 870 --gid meterhub --groups dialout --home-dir ${localstatedir}/lib/meterhub --no-create-home --shell /sbin/nologin meterhub"

do_install:append() {
    ${S}/systemd/install ${D} --with-upgrades
    rm -r ${D}${nonarch_libdir}/sysusers.d
    install -D -m 0644 ${S}/config/meterhub.toml ${D}${datadir}/meterhub/example.toml
}

FILES:${PN} += "${nonarch_libdir}/tmpfiles.d ${systemd_system_unitdir}"

# coreutils, for the `timeout` that the rescue script needs.
RDEPENDS:${PN} += "ca-certificates coreutils rauc rauc-service"
