"""Tables, branches, sets, random numbers and event streams, and the two executors that compile and run them."""
