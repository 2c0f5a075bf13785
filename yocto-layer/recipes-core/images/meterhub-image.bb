SUMMARY = "Firmware of a meterhub data concentrator"
DESCRIPTION = "A read-only root with meterhub and RAUC, and a disk with two slots of it and a data partition."
LICENSE = "Apache-2.0"

inherit core-image

IMAGE_FEATURES += "read-only-rootfs"
IMAGE_LINGUAS = ""
# The kernel is in the slot, so that it is upgraded and rolled back with its modules.
IMAGE_INSTALL = "\
    e2fsprogs-e2fsck \
    kernel-devicetree \
    kernel-image \
    kernel-modules \
    libubootenv-bin \
    meterhub \
    meterhub-system \
    os-release \
    packagegroup-core-boot \
    u-boot-env \
"
# It would accept any slot that boots. The daemon marks slots itself.
BAD_RECOMMENDATIONS += "rauc-mark-good"

IMAGE_FSTYPES = "ext4 wic wic.bmap"
# In KiB: the size of a slot.
IMAGE_ROOTFS_MAXSIZE = "524288"
IMAGE_BOOT_FILES = "${SPL_BINARY} u-boot.${UBOOT_SUFFIX} boot.scr"
WKS_FILE = "meterhub.wks.in"
WIC_CREATE_EXTRA_ARGS += "--no-fstab-update"

do_image_wic[depends] += "meterhub-boot-script:do_deploy virtual/bootloader:do_deploy"
