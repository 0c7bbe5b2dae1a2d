"""`DynamicReserve`: a hierarchical model whose ranges hold on real triangles."""
