"""What requests cost the provider in a partition, and the placements that cost least."""
