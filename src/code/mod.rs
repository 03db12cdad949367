//! Codes as tables of XOR cells.
