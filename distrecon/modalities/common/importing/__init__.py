"""The steps that the imports of several modalities share."""
