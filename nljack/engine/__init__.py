"""Private: the batched solver and the start search. Arrays in, arrays out."""
