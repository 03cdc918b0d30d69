"""Images of tissue: the level to read, the stain, the tissue mask, and the nuclei."""
