"""Reinsurance treaties: layers, quota shares and stop losses, and their prices."""
