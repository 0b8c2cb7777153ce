"""Users' own code: running it in the loop, checking its names, and telling its versions apart."""
