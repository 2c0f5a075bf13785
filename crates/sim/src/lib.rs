//! Simulated meters and faulty lines.
