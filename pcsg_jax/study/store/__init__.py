"""The result folder: its manifest and blocks, and the replay of what they record."""
