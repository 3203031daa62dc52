"""The domain, the tree and the records that the other folders share."""
