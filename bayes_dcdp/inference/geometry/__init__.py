"""The shape of a posterior, worked out before sampling."""
