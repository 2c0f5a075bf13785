do_install:append:meterhub-os() {
    install -d ${D}/data ${D}${localstatedir}/lib/meterhub ${D}${sysconfdir}/meterhub
    # On a read-only root, var-volatile-lib.service covers /var/lib, and would hide an earlier mount.
    printf '%s\n' \
        "${METERHUB_PARTITION}4 /data ext4 noatime,nodev,nosuid 0 2" \
        "/data/meterhub ${localstatedir}/lib/meterhub none bind,x-systemd.after=var-volatile-lib.service 0 0" \
        "/data/config ${sysconfdir}/meterhub none bind 0 0" \
        "/data/credstore ${sysconfdir}/credstore none bind 0 0" \
        >> ${D}${sysconfdir}/fstab
}
