"""Sauer (2012): work, volunteering, marriage and children."""
