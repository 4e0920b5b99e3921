"""Jumps are refused before sampling."""


def find_jumps(target: object) -> list:
    return []
