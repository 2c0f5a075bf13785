# The version of a slot that was written in the factory, of which RAUC has no record.
OS_RELEASE_FIELDS:append:meterhub-os = " IMAGE_VERSION"
IMAGE_VERSION:meterhub-os = "${DISTRO_VERSION}"
