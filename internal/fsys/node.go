package fsys

// NodeID names a data directory's node for life. One whose disk was wiped is
// another node. Zero means none.
type NodeID uint64

// CallID tells one client call from all others, and is the same for its
// retransmissions. The zero value means that the front cannot tell.
type CallID [16]byte
