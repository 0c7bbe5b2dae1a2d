"""Smooth terms: penalised splines, fused steps and credibility tables."""
