"""Many triangles at once, and the calibration test."""
