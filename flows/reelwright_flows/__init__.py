"""What runs the library: the command line, Prefect flows, Ray actors and the dashboard."""
