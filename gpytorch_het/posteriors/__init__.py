"""What BoTorch samples from: joint posteriors, and pathwise samples."""
