"""What a measurement of each network looks like to a sampler."""
