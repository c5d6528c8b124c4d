"""What a notebook shows or saves: figures, tables, sliders and their style."""
