"""Review files: a book's data, methods and selections, as TOML."""
