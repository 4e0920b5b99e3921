"""Chains: running, extending, saving and combining them."""
