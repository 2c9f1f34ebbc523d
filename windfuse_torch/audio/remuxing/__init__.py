"""All that is not the enhanced sound is copied as it was, or else named."""
