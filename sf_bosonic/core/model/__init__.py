"""The circuit as a linear map of sources, and the jobs that every representation may take on."""
