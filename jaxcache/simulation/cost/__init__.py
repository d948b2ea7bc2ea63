"""A study of cost: a request is answered at once, from the own cache, the partition or the server."""
