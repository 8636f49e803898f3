"""Pages, tables and pictures for people to read. Each report has its own package."""
