# nooelint: oelint.var.mandatoryvar.SRC_URI - a bundle is made from an image
SUMMARY = "Signed upgrade for a meterhub data concentrator"
DESCRIPTION = "The root file system of meterhub-image as a RAUC bundle."
LICENSE = "Apache-2.0"

inherit bundle

RAUC_BUNDLE_COMPATIBLE = "${METERHUB_COMPATIBLE}"
RAUC_BUNDLE_VERSION = "${DISTRO_VERSION}"
RAUC_BUNDLE_FORMAT = "verity"
RAUC_BUNDLE_SLOTS = "rootfs"
RAUC_SLOT_rootfs = "meterhub-image"
RAUC_SLOT_rootfs[fstype] = "ext4"

RAUC_KEY_FILE ?= "${METERHUB_KEYS}/signer.key.pem"
RAUC_CERT_FILE ?= "${METERHUB_KEYS}/signer.cert.pem"
