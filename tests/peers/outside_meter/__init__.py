"""Three-phase SPODES-style meters whose wire formats come from outside libraries.

Frames, APDUs, COSEM data and ciphering are encoded and decoded by gurux-dlms
and dlms-cosem. This package supplies the meter's contents, the access rules and
the state that ties the codecs together. ../README.md draws the exact line.
"""
