"""One study of a net: its options, how it is built and solved, and the protocol of couplings."""
