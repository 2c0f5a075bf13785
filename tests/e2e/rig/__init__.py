"""The processes that the black-box tests start: the daemon, outside meters and a broker."""
