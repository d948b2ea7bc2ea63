"""A study of delay: requests wait until their node meets a holder of the item or reaches the infrastructure."""
