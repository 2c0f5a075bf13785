//! DLMS/COSEM without I/O.
