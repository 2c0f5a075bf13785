# Boots the first slot that has attempts left, with the variables that RAUC's U-Boot backend keeps.
# QEMU's U-Boot has no environment on the disk, so they are moved by hand, from and to 512 KiB.
setenv BOOT_ORDER "A B"
setenv BOOT_A_LEFT 3
setenv BOOT_B_LEFT 0
virtio read ${loadaddr} 400 20
env import -c ${loadaddr} 4000 BOOT_ORDER BOOT_A_LEFT BOOT_B_LEFT

setenv chosen
for name in ${BOOT_ORDER}; do
    if test "${chosen}${name}" = A && itest ${BOOT_A_LEFT} > 0; then
        setexpr BOOT_A_LEFT ${BOOT_A_LEFT} - 1
        setenv chosen A
        setenv partition 2
    elif test "${chosen}${name}" = B && itest ${BOOT_B_LEFT} > 0; then
        setexpr BOOT_B_LEFT ${BOOT_B_LEFT} - 1
        setenv chosen B
        setenv partition 3
    fi
done

# A product would refill the counters. Here that would hide a slot that was never marked good.
if test -z "${chosen}"; then
    echo "No slot has attempts left"
    poweroff
fi

env export -c -s 4000 ${loadaddr} BOOT_ORDER BOOT_A_LEFT BOOT_B_LEFT
virtio write ${loadaddr} 400 20

echo "Booting slot ${chosen}"
setenv bootargs root=/dev/vda${partition} ro rauc.slot=${chosen} console=ttyAMA0 panic=1 quiet
load virtio 0:${partition} ${kernel_addr_r} /boot/zImage
load virtio 0:${partition} ${ramdisk_addr_r} /boot/initrd
bootz ${kernel_addr_r} ${ramdisk_addr_r}:${filesize} ${fdtcontroladdr}
reset
