"""What warm-up shares between the samplers."""
