"""Fang and Silverman (2007): welfare, work or home, with present bias."""
