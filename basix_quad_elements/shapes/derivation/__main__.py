"""Rewrite `shapes/generated`."""

from pathlib import Path

from basix_quad_elements.shapes.derivation.printing import generated_files

for name, text in generated_files().items():
    (Path(__file__).parents[1] / "generated" / name).write_text(text)
