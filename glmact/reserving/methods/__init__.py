"""The reserving methods: one module or folder each."""
