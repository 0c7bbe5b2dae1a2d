"""Many triangles at once, and ranges that hold."""

__all__: list[str] = []
