"""Iskhakov, Jørgensen, Rust and Schjerning (2017): consumption and retirement."""
