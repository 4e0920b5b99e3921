"""Sieg and Zhang (2007): gifts to several charities, in an order that is not seen."""
