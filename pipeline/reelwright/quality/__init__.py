"""What is measured of a restoration, and the logs that hold it."""
