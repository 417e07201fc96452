"""From what people type and save to plain values. Nothing here knows what a job is."""
