"""Everything that the package changes in DOLFINx. See docs/architecture.md."""
