"""One module for each public function: paths in, a report out."""
