FILESEXTRAPATHS:prepend:meterhub-os := "${THISDIR}/files:"

SRC_URI:append:meterhub-os = " file://environment.cfg file://fw_env.config"
