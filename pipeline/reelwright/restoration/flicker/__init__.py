"""Flicker: measured between adjacent pictures by LFISTA, chained, and taken out down to its trend."""
