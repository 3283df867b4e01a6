from torchfej.imaging.tiles import default_tile as default_tile
