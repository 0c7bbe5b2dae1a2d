"""The chain ladder, with Mack's errors."""
