"""General file formats: text, tables, TextGrids, CTM, JSGF and matrices."""
