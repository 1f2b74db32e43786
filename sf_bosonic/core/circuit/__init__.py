"""The linear map over sources."""
