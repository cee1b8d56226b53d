"""The methods of Maia, Gutman, Monteiro and Silva, arXiv 2407.09927."""
