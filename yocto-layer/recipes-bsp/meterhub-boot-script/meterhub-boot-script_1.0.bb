SUMMARY = "U-Boot script that picks a root slot"
DESCRIPTION = "Boots the first slot in RAUC's order that has attempts left, and counts the attempt."
LICENSE = "Apache-2.0"
# nooelint: oelint.var.licenseremotefile
LIC_FILES_CHKSUM = "file://${COMMON_LICENSE_DIR}/Apache-2.0;md5=89aea4e17d99a7cacdbeed46a0096b10"

DEPENDS = "u-boot-mkimage-native"

SRC_URI = "file://boot.cmd.in"

S = "${UNPACKDIR}"

inherit deploy nopackages

PACKAGE_ARCH = "${MACHINE_ARCH}"

do_compile() {
    sed "s|@DTB@|${METERHUB_DTB}|" ${S}/boot.cmd.in > ${B}/boot.cmd
    mkimage -A arm -T script -C none -d ${B}/boot.cmd ${B}/boot.scr
}

do_deploy() {
    install -m 0644 ${B}/boot.scr ${DEPLOYDIR}
}

addtask deploy after do_compile before do_build
