"""A user's model without some of its embeddings, to be solved again and again with others."""
