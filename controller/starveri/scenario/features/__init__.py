"""Files that map tools write: GeoJSON, KML and shapefiles, bare or zipped."""
