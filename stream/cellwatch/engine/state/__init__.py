"""What the engine keeps of cells, packs and the fleet, and how that is saved and restored."""
