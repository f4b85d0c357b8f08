"""The statistics: passes over row blocks, and the small dense algebra between them."""
