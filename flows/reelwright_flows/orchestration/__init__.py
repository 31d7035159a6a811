"""Prefect: its server, the flows and the schedule."""
