"""The stages, wired once: step, snapshot and restore. Every driver only does I/O around it."""
