FILESEXTRAPATHS:prepend:meterhub-os := "${THISDIR}/files:${METERHUB_KEYS}:"

PACKAGE_ARCH:meterhub-os = "${MACHINE_ARCH}"

do_install:prepend:meterhub-os() {
    # meta-rauc would fall back on an empty keyring, and no such unit could ever be upgraded.
    if ! grep -q "BEGIN CERTIFICATE" ${UNPACKDIR}/ca.cert.pem; then
        bbfatal "There is no ca.cert.pem in METERHUB_KEYS (${METERHUB_KEYS})"
    fi
    sed -i -e "s|@COMPATIBLE@|${METERHUB_COMPATIBLE}|" -e "s|@PARTITION@|${METERHUB_PARTITION}|" ${UNPACKDIR}/system.conf
}
