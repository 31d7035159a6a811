"""Line scratches: found in each picture, judged by how they move against the scene, and lifted off it."""
