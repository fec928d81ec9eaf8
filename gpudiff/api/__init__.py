"""The public functions that filter, find edges and tune. Import them from `gpudiff` itself."""
