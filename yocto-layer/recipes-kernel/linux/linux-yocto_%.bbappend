FILESEXTRAPATHS:prepend:meterhub-os := "${THISDIR}/files:"

SRC_URI:append:meterhub-os = " file://meterhub.cfg"
