"""What several modalities share. Nothing here knows which modality it serves."""
