"""Rust (1987): replacing bus engines."""
