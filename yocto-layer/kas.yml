header:
  version: 14

machine: beaglebone-yocto
distro: meterhub-os
target:
  - meterhub-image
  - meterhub-bundle

# Taken from the environment, if set there.
env:
  METERHUB_KEYS: null
  METERHUB_VERSION: null

repos:
  meterhub:
    layers:
      yocto-layer:
  bitbake:
    url: https://git.openembedded.org/bitbake
    branch: "2.18"
    layers:
      .: disabled
  openembedded-core:
    url: https://git.openembedded.org/openembedded-core
    branch: wrynose
    layers:
      meta:
  meta-yocto:
    url: https://git.yoctoproject.org/meta-yocto
    branch: wrynose
    layers:
      meta-yocto-bsp:
  meta-rauc:
    url: https://github.com/rauc/meta-rauc.git
    branch: wrynose
