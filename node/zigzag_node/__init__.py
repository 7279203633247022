"""One disk of a Zigzag cluster, the protocol that it speaks, and the runtime that both services share."""
