SUMMARY = "systemd settings for a box that nobody visits"
DESCRIPTION = "Turns a hang or a failed boot into a reboot, so that U-Boot can fall back on the other slot."
LICENSE = "Apache-2.0"
# nooelint: oelint.var.licenseremotefile
LIC_FILES_CHKSUM = "file://${COMMON_LICENSE_DIR}/Apache-2.0;md5=89aea4e17d99a7cacdbeed46a0096b10"

SRC_URI = "\
    file://emergency.conf \
    file://watchdog.conf \
"

S = "${UNPACKDIR}"

inherit allarch

do_install() {
    install -D -m 0644 ${S}/emergency.conf ${D}${systemd_system_unitdir}/emergency.service.d/reboot.conf
    install -D -m 0644 ${S}/watchdog.conf ${D}${systemd_unitdir}/system.conf.d/50-watchdog.conf
    install -d -m 0700 ${D}${sysconfdir}/credstore
}

FILES:${PN} += "${systemd_unitdir}"
