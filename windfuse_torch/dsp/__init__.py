"""Signal processing: transforms, resampling, hum, treble and running statistics."""
