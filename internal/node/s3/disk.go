package s3

// Uncache does nothing: every read asks the store.
func (n *Node) Uncache(string) error { return nil }

// CheckWrite does nothing: renewing the lease is a write already.
func (n *Node) CheckWrite() error { return nil }
