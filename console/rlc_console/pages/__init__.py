"""The pages. Each module lists its routes in PAGES, as "METHOD /path", and each page answers one Visit."""
