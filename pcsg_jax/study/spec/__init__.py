"""What a study asks for: its sections, grid, cells, methods, ids and limits."""
