"""A country's name, a GeoJSON file or a circle in; a valid risk area out."""
